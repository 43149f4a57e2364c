"""The columns of a user's table, kept beside what is measured at its rows."""

import re
from collections.abc import Collection

import numpy as np
from astropy.table import Column, MaskedColumn, Table

PREFIX = "input_"  # which stays on a name that the result has too
_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,17})")
# Leading zeros, and more digits than a float holds, are those of a label.
_DECIMAL = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][-+]?\d+)?")


def user_columns(
    raw: Table, left_out: Collection[str], missing: Collection[str], mark: str
) -> dict[str, Column]:
    """The columns under prefixed names.

    `missing` are the words for a blank in a text file, and `mark` is its decimal mark.
    """
    names = (name for name in raw.colnames if name not in left_out)
    return {PREFIX + name: _plain(raw[name], missing, mark) for name in names}


def add_user_columns(result: Table, given: Table) -> None:
    """Names may not differ by their case alone, since FITS does not tell those apart."""
    for prefixed in (name for name in given.colnames if name.startswith(PREFIX)):
        name, taken = prefixed.removeprefix(PREFIX), {name.lower() for name in result.colnames}
        while name.lower() in taken:
            name = PREFIX + name
        result[name] = given[prefixed]


def _plain(column: Column, missing: Collection[str], mark: str) -> Column:
    """Numbers or text, which every format can hold."""
    if not isinstance(column, Column):  # such as a Time
        return Column([str(value) for value in column])
    values, unit = column.data, column.unit or column.meta.get("unit") or None
    if "unit" in column.meta:  # of a text file
        values = _typed(column.tolist(), missing, mark)
    elif column.dtype.kind not in "fiub":
        texts = [
            cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
            for cell in np.ma.filled(values.astype(object), "").ravel()
        ]
        values = np.array(texts, str).reshape(column.shape)
    kind = MaskedColumn if np.ma.is_masked(values) else Column
    return kind(values, unit=unit, description=column.description or None)


def _typed(cells: list[str], missing: Collection[str], mark: str) -> np.ndarray:
    """The mark that is not the decimal one may part thousands, so a column with it stays text."""
    blank, swap = [cell.lower() in missing for cell in cells], str.maketrans(f"{mark}.", f".{mark}")
    texts = [cell.translate(swap) for cell in cells]
    known = [text for text, is_blank in zip(texts, blank, strict=True) if not is_blank]
    for pattern, kind in ((_WHOLE, int), (_DECIMAL, float)):
        if known and all(map(pattern.fullmatch, known)):
            numbers = [kind("0" if no else text) for text, no in zip(texts, blank, strict=True)]
            return np.ma.masked_array(numbers, blank, fill_value=np.nan if kind is float else None)
    return np.array(cells, str)
