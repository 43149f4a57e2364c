"""Choosing rows by flag and by column, as in `snr>5 |glat|>20 not EXTENDED`.

The report's filter.js reads the same words.
"""

import operator
import re
from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.errors import InputError

EXAMPLE = "Write terms that must all hold, like: snr>5 |glat|>20 not EXTENDED"
_TESTS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
}
_COMPARISON = re.compile(r"(\|?)([a-z]\w*)\1(<=|>=|==|!=|<|>|=)(.+)", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_NAME_PART = re.compile(r"(?=.*\d)j?[\d.+-]+[a-z]?|[\w.+-]*j\d[\w.+-]*", re.ASCII)


def rows_where(table: Table, words: str) -> np.ndarray:
    """Whether each row meets every term. No comparison holds for a blank value."""
    kept = np.ones(len(table), bool)
    for negated, term in _terms(words):
        kept &= _holds(table, term) != negated
    return kept


def comparisons(words: str) -> Iterator[tuple[str, str, str | None]]:
    """Each term as it can be read again; the column that it compares; and any lower limit on that.

    A flag or a part of a name compares no column, and gives an empty one.
    """
    for negated, term in _terms(words):
        found = _COMPARISON.fullmatch(term)
        bars, name, sign, value = found.groups() if found else ("",) * 4
        is_lower = not bars and sign[:1] == "><"[negated] and _NUMBER.fullmatch(value)
        yield "not " * negated + term, name, value if is_lower else None


def _terms(words: str) -> Iterator[tuple[bool, str]]:
    words = re.sub(r"\s*([<>=]=?|!=)\s*", r"\1", words.lower().replace("\u2212", "-"))
    negated = False
    for word in re.sub(r",(?!\d)|&", " ", words).split():
        if word in ("not", "!"):
            negated = not negated
        elif word != "and":
            yield negated != word.startswith("!"), word.removeprefix("!")
            negated = False
    if negated:
        raise InputError(f"The filter ends in 'not'. {EXAMPLE}")


def _holds(table: Table, term: str) -> np.ndarray:
    if term.upper() in Flag.__members__ or term == "flagged":
        if "flags" not in table.colnames or table["flags"].dtype.kind not in "iu":
            raise InputError(f"The table has no column of flags, so it cannot tell {term!r}.")
        bits = np.ma.filled(table["flags"].value, 0)
        return bits != 0 if term == "flagged" else bits & Flag[term.upper()] != 0
    if found := _COMPARISON.fullmatch(term):
        return _compared(table, *found.groups())
    names = np.char.lower(np.array(table.columns.get("name", [""] * len(table)), str))
    # A prefix comes along when a whole name is pasted.
    if _NAME_PART.fullmatch(term) or (len(names) and term in names[0].split()[:-1]):
        return np.char.find(names, term) >= 0
    raise InputError(
        f"{term!r} is no comparison, no flag, and no part of a name. {EXAMPLE}. "
        f"The flags are {', '.join(Flag.__members__)}."
    )


def _compared(table: Table, bars: str, name: str, sign: str, value: str) -> np.ndarray:
    columns = {column.name.lower(): column for column in table.itercols() if column.ndim == 1}
    if (column := columns.get(name)) is None:
        raise InputError(f"There is no column {name!r}. There are: {', '.join(columns)}.")
    if column.dtype.kind in "US":
        if sign not in ("=", "==", "!="):
            raise InputError(f"{name} holds text. Compare it with = or !=.")
        return _TESTS[sign](np.char.lower(column.value.astype(str)), value)
    if not _NUMBER.fullmatch(value):
        unit = f", in {column.unit}" if column.unit else ""
        raise InputError(f"Compare {name} with a plain number{unit}, and not with {value!r}.")
    if name == "flags" and float(value):
        raise InputError("flags is a sum of bits. Name the flag, like: not NON_GAUSSIAN")
    values = np.ma.filled(column.value.astype(float), np.nan)
    return _TESTS[sign](np.abs(values) if bars else values, float(value)) & ~np.isnan(values)
