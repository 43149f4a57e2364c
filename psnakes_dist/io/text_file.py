"""Text files as people save them: any line ending or separator."""

import re
from pathlib import Path

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.files import open_unpacked
from psnakes_dist.io.paths import size_of

LARGEST_TEXT = 10**9  # bytes: a catalogue of some ten million rows


def read_text(path: Path, largest: int = LARGEST_TEXT) -> str:
    """The text of a UTF-8 file, which may be compressed, with plain newlines and spaces."""
    raw = bytearray()
    with open_unpacked(path) as stream:
        while size_of(path) <= largest >= len(raw) and (piece := stream.read(1 << 20)):
            raw += piece
    if max(len(raw), size_of(path)) > largest:
        raise InputError(f"{path} is over {largest:,} bytes. Check that it is the right file.")
    try:
        text = raw.decode("utf-8-sig").rstrip("\0\x1a")
    except UnicodeDecodeError as error:
        raise _not_text(path, raw.count(b"\n", 0, error.start)) from None
    if "\0" in text:
        raise _not_text(path, text.count("\n", 0, text.index("\0")))
    return re.sub("\r+\n|\r", "\n", text).replace("\xa0", " ")


def _not_text(path: Path, lines_before: int) -> InputError:
    return InputError(
        f"Line {lines_before + 1} of {path} is not text in the UTF-8 encoding. "
        'Check that it is the right file, and save it as UTF-8 ("CSV UTF-8" in a spreadsheet).'
    )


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
