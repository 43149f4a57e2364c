"""Text files as people save them: any Unicode encoding, line ending or separator."""

import codecs
import re
from pathlib import Path

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.sky.fits_file import require_file

LARGEST_TEXT = 2 << 30
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path, largest: int = LARGEST_TEXT) -> str:
    """The file's text, with plain newlines."""
    require_file(path)
    if path.stat().st_size > largest:
        raise InputError(f"{path} is over {largest:,} bytes. Check that it is the right file.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    head = raw[:2000]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every Windows code page.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file. Check that it is the right one.")
    return re.sub("\r+\n|\r", "\n", text).replace("\xa0", " ").rstrip("\0\x1a")


def to_number(cell: str) -> float:
    """A cell's value, allowing a typographic minus or a Fortran exponent. Raises ValueError."""
    return float(re.sub(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", cell.strip().replace("\u2212", "-")))


def read_columns(path: Path, fewest: int = 3) -> np.ndarray:
    """The numbers of a file as (row, column). Titles, headings and comments are passed over."""
    return read_named_columns(path, fewest)[1]


def read_named_columns(path: Path, fewest: int = 3) -> tuple[list[str], np.ndarray]:
    """The same, after the last line above them that has a word for each column, if one does."""
    rows: list[list[float]] = []
    above: list[str] = []
    for count, line in enumerate(read_text(path).split("\n"), 1):
        body = line.split("#")[0].replace('"', "").strip()
        if re.search(r"[;\t|]", body) or re.fullmatch(
            r"[^.]*\d,\d[^.]*\d +[-\d][^.]*|\d+ +\d+,\S+", body
        ):
            body = body.replace(",", ".")  # the comma is the decimal mark
        try:
            row = [to_number(cell) for cell in re.split(r"[\s,;|]+", body) if cell]
        except ValueError:
            if rows:
                raise InputError(f"Line {count} of {path} is not numbers: {line[:40]!r}.") from None
            row = []
        if row and rows and len(row) != len(rows[0]):
            raise InputError(f"Line {count} of {path} has {len(row)} columns, not {len(rows[0])}.")
        if row:
            rows.append(row)
        elif not rows:
            above.append(line.replace('"', "").strip("#%! \t"))
    if len(rows) < fewest or not np.isfinite(rows).all():
        raise InputError(f"{path} needs at least {fewest} rows of finite numbers.")
    headings = (
        [cell.strip() for cell in re.split(separator, line) if cell.strip()]
        for line in reversed(above)
        for separator in (
            r"[,;|\t]",
            r"(?<!\s)\s+(?![\s(\[])",
        )  # a unit in brackets goes with its name
    )
    return next((names for names in headings if len(names) == len(rows[0])), []), np.array(rows)
