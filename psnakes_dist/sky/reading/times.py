"""When a map was observed. Times are Modified Julian Dates."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.sky.maps.pixels import SkyMap, sample
from psnakes_dist.sky.reading.headers import number, text

DAY = 86400.0  # seconds
SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
SECONDS |= {"d": 86400, "day": 86400, "mjd": 86400, "jd": 86400}
PLAUSIBLE = (30_000, 100_000)  # from 1941 to 2132
JULIAN, UNIX = -2_400_000.5, 40_587.0  # where those counts begin


def header_mjd(header: Mapping[str, object]) -> float | None:
    """From MJD-OBS, or else DATE-OBS with any TIME-OBS."""
    if (mjd := number(header, "MJD-OBS")) or not (date := text(header, "DATE-OBS")):
        return mjd or None
    from astropy.time import Time

    date = date.replace(" ", "T").removesuffix("Z")
    if "T" not in date and (hour := text(header, "TIME-OBS")):
        date = f"{date}T{hour}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of years whose leap seconds are not known
            return float(Time(date, format="fits").mjd)
    except ValueError:
        return None


class Times(NamedTuple):
    """A place was seen at `start`, plus `step` times the value there of any `map`."""

    start: float
    step: float = 0.0
    map: SkyMap | None = None

    def at(self, vectors: np.ndarray) -> np.ndarray:
        """NaN where the map has no value."""
        if self.map is None:
            return np.full(len(vectors), self.start)
        return self.start + self.step * sample(self.map, vectors)


def times_in(sky_map: SkyMap, began: float | None) -> Times:
    """A map of dates or of Unix times; or of the time since its own epoch `began`."""
    values, name = sky_map.column.sample(), sky_map.column.path.name
    values = values[np.abs(values) > 0]
    unit, usual = sky_map.header.unit.strip().lower(), np.median(values) if len(values) else 0.0
    if unit and not {unit, unit.removesuffix("s")} & SECONDS.keys():
        raise InputError(f"The times of {name} are in {unit!r}. Give them in s or in d.")
    seconds = SECONDS.get(unit) or SECONDS.get(unit.removesuffix("s"))
    # One epoch spans far fewer days than seconds.
    as_days = seconds == DAY or (seconds is None and len(values) and np.ptp(values) < 400)
    for start, step, may_be in (
        (0, 1, as_days),
        (JULIAN, 1, as_days),
        (UNIX, 1 / DAY, usual > 1e8),
    ):
        if may_be and PLAUSIBLE[0] < start + step * usual < PLAUSIBLE[1]:
            return Times(start, step, sky_map)
    if (began := sky_map.header.mjd or began) is None:
        raise InputError(
            f"{name} counts from the epoch's start, and no header has MJD-OBS or DATE-OBS.",
            "Add one, or give an MJD as {}.",
            Setting("time"),
        )
    return Times(began, (seconds or 1) / DAY, sky_map)
