"""The one curve that is wanted from a file of beams, which may have many tables and columns."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psnakes_dist.errors import InputError, Note, Setting
from psnakes_dist.io.fits_file import is_fits, open_fits
from psnakes_dist.io.text_file import read_named_columns
from psnakes_dist.sky.reading.headers import number

ELL_NAMES = r"L|ELLS?|MULTIPOLES?|ℓ"
RADIUS_NAMES = r"R|RAD|RADIUS|RADII|THETA|ANGLE|OFFSET"
INTENSITY_NAMES = ("TEMPERATURE", "T", "TT", "I", "NOMINAL")
SAME_BAND = 0.12  # a band's name, like 90 for 98 GHz, lies within this share of its frequency
NEGLIGIBLE = 0.02  # of the highest curve; errors and eigenmodes stay below it


@dataclass(frozen=True)
class BeamChoice:
    """A file, and what says which part of it is meant."""

    path: Path
    hdu: int | str | None = None
    column: int | str | None = None
    frequency_ghz: float | None = None
    key: str = "maps.0.beam"


class Curve(NamedTuple):
    axis_name: str  # without its unit; empty if the file names none
    axis: np.ndarray | None  # None if the file has only values
    values: np.ndarray


class _Table(NamedTuple):
    names: list[str]  # empty where there is none
    columns: list[np.ndarray]
    first_ell: float = 0.0


def read_curve(choice: BeamChoice, notes: list[Note]) -> Curve:
    """The chosen column of a FITS or text file, with its axis if it has one."""
    table = _fits_table(choice, notes) if is_fits(choice.path) else _text_table(choice)
    axis = _axis_of(table)
    values = table.columns[_choose_column(table, axis, choice, notes)]
    if axis is None:
        offset = table.first_ell + np.arange(len(values)) if table.first_ell else None
        return Curve("ELL", offset, values)
    return Curve(_bare(table.names[axis]), table.columns[axis], values)


def first_curve(path: Path) -> Curve:
    """For a file that need not hold a beam: its first column of values."""
    choice = BeamChoice(path, key="filter")
    table = _fits_table(choice, []) if is_fits(path) else _text_table(choice)
    axis = _axis_of(table)
    return Curve("", None if axis is None else table.columns[axis], table.columns[axis == 0])


def _bare(name: str) -> str:
    return re.split(r"[\s_(\[]", name.strip().upper())[0]


def _text_table(choice: BeamChoice) -> _Table:
    if choice.hdu is not None:
        raise InputError(f"{choice.path} is text, and has no HDUs. Drop {choice.key}.hdu.")
    names, rows = read_named_columns(choice.path)
    return _Table(names or [""] * rows.shape[1], list(rows.T))


def _fits_table(choice: BeamChoice, notes: list[Note]) -> _Table:
    tables, names = {}, {}
    with open_fits(choice.path) as hdus:
        for at, hdu in enumerate(hdus):
            if hdu.is_image:
                # healpy and astropy save a bare array with a row or a column for each curve.
                shape = [size for size in hdu.shape if size > 1]
                usable = len(shape) == 1 or (len(shape) == 2 and min(shape) <= 8)
                data = np.array(hdu.data, float).reshape(shape) if usable else np.zeros((0, 0))
                rows = np.atleast_2d(data.T if usable and shape[0] > shape[-1] else data)
                found = [("", row) for row in rows]
            else:
                found = [(name, hdu.data[name].ravel()) for name in hdu.columns.names]
            found = [
                (name, np.array(data, float)) for name, data in found if data.dtype.kind in "fiu"
            ]
            longest = max((len(data) for _, data in found), default=0)
            if longest >= 3 and "NSIDE" not in hdu.header:
                found = [(name, data) for name, data in found if len(data) == longest]
                first = number(hdu.header, "LMIN") or 0.0
                tables[at] = _Table([name for name, _ in found], [data for _, data in found], first)
                names[at] = hdu.name
    if choice.hdu is None:
        beams = {at: name for at, name in names.items() if _is_beam_table(tables[at])}
        names = beams or names
    if not names:
        raise InputError(
            f"{choice.path} holds no b_ell. Give a table with one row for each multipole."
        )
    return tables[_choose(names, choice.hdu, "hdu", choice, notes)]


def _is_beam_table(table: _Table) -> bool:
    """Whether some column is a smooth curve that ends below where it has been."""
    return any(
        len(data) >= 10
        and data[-1] < data.max() > 0
        and np.abs(np.diff(data)).sum() < 3 * np.ptp(data)
        for data in table.columns
    )


def _axis_of(table: _Table) -> int | None:
    """The column of multipoles or radii."""
    for at, name in enumerate(table.names):
        if re.fullmatch(f"{ELL_NAMES}|{RADIUS_NAMES}", _bare(name)) and len(table.names) > 1:
            return at
    first = table.columns[0]
    return 0 if len(table.columns) > 1 and first[-1] >= first.max() > 0 else None


def _choose_column(table: _Table, axis: int | None, choice: BeamChoice, notes: list[Note]) -> int:
    names = {at: name for at, name in enumerate(table.names) if at != axis}
    if choice.column is None and len(names) > 1:
        intensity = {at: name for at, name in names.items() if name.upper() in INTENSITY_NAMES}
        rivals = intensity or _curves(table, names)
        if len(rivals) > 1 and _alike([table.columns[at] for at in rivals]):
            rivals = dict([next(iter(rivals.items()))])
        if len(rivals) == 1:
            notes.append(f"Of the columns of {choice.path.name}, {_listing(rivals)} is used.")
        names = rivals
    at = _choose(names, choice.column, "column", choice, notes)
    if not np.isfinite(table.columns[at]).all():
        raise InputError(f"Column {at} of {choice.path} has values that are not finite. Mend them.")
    return at


def _curves(table: _Table, names: dict[int, str]) -> dict[int, str]:
    """The columns that may be beams. An error is named so, or small, or rises to the end."""
    peaks = {
        at: table.columns[at].max()
        for at, name in names.items()
        if not re.search(r"err|sig|eig|unc|^d_?b", name, re.IGNORECASE)
        and table.columns[at][-1] < table.columns[at].max() > 0
    }
    highest = max(peaks.values(), default=0.0)
    return {at: names[at] for at, peak in peaks.items() if peak > NEGLIGIBLE * highest} or names


def _alike(columns: list[np.ndarray]) -> bool:
    """Whether it makes no difference, as with healpy's T, E and B, which differ below ell = 2."""
    shapes = np.array(columns)[:, 2:]
    return bool(np.ptp(shapes / shapes.max(axis=1, keepdims=True), axis=0).max() < 1e-3)


def _choose(
    names: dict[int, str], wanted: int | str | None, key: str, choice: BeamChoice, notes: list[Note]
) -> int:
    if wanted is not None:
        found = [at for at in names if str(at) == str(wanted)]
        found = found or [at for at, name in names.items() if name.upper() == str(wanted).upper()]
        if not found:
            raise InputError(
                f"{choice.path} has no beam in {key} {wanted}. "
                f"Counting from 0, it has: {_listing(names)}."
            )
        return found[0]
    if len(names) == 1:
        return next(iter(names))
    found = [at for at, name in names.items() if _is_named_for(name, choice.frequency_ghz)]
    plain = [at for at in found if not re.search(r"\dP", names[at].upper())]  # P: polarised
    if len(found := plain or found) != 1:
        raise InputError(
            f"{choice.path} has several beams: {_listing(names)}.",
            "Choose one with {}, or by its number.",
            Setting(f"{choice.key}.{key}", "NAME"),
        )
    notes.append(
        f"Of the beams in {choice.path.name}, {names[found[0]]} is used, for its frequency. "
        f"Set {choice.key}.{key} for another."
    )
    return found[0]


def _is_named_for(name: str, frequency_ghz: float | None) -> bool:
    """Whether all the numbers in a name, like BEAMWF_143X143, are this frequency."""
    numbers = [float(part) for part in re.findall(r"\d{2,}(?:\.\d+)?", name)]
    return bool(numbers and frequency_ghz) and all(
        abs(part / (frequency_ghz or 1) - 1) < SAME_BAND for part in numbers
    )


def _listing(names: dict[int, str]) -> str:
    shown = [f"{at} ({name})" if name else str(at) for at, name in names.items()]
    return ", ".join(shown[:12] + ["..."] * (len(shown) > 12))
