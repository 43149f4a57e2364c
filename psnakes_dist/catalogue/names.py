"""IAU-style names."""

import numpy as np

PREFIX = "PSN"


def iau_names(ra: np.ndarray, dec: np.ndarray, prefix: str = PREFIX) -> np.ndarray:
    """`PSN JHHMMSS.s+DDMMSS`, truncated as the IAU asks. A repeat gets b, c, ... in row order.

    Args:
        ra, dec: ICRS, in degrees, one for each row.
    """
    tenths = np.floor(ra * 2400 + 1e-7).astype(np.int64) % 864_000
    seconds = np.floor(np.abs(dec) * 3600 + 1e-7).astype(np.int64)
    names = np.empty(len(ra), f"U{len(prefix) + 23}")
    seen: dict[str, int] = {}
    for row, (t, s, south) in enumerate(
        zip(tenths.tolist(), seconds.tolist(), dec < 0, strict=True)
    ):
        name = (
            f"{prefix} J{t // 36000:02}{t // 600 % 60:02}{t // 10 % 60:02}.{t % 10}"
            f"{'-' if south else '+'}{s // 3600:02}{s // 60 % 60:02}{s % 60:02}"
        )
        repeat = seen[name] = seen.get(name, -1) + 1
        names[row] = name + _letters(repeat) if repeat else name
    return names


def _letters(count: int) -> str:
    return (_letters(count // 26) if count >= 26 else "") + chr(ord("a") + count % 26)
