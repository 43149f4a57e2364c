"""Stokes parameters in the names of columns and extensions."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from psnakes_dist.sky.reading.headers import text

if TYPE_CHECKING:
    from astropy.io import fits

_NAME = re.compile(r"(?:STOKES[_ -]?)?([IQUV])(?:[_ -]?(?:STOKES|POL[A-Z]*|MAP))?([_ -].+)?")


def parameter_in(name: str) -> tuple[str, str]:
    """The letter, and what sets this version of the map apart: I_STOKES_INP gives I and _INP."""
    found = _NAME.fullmatch(name.upper())
    return (found[1], found[2] or "") if found else ("", "")


def q_and_u(names: Sequence[str], own: str) -> dict[str, str]:
    """Those of the names that go with `own`."""
    version = parameter_in(own)[1]
    return {
        letter: name
        for name in names[::-1]
        for letter in "QU"
        if parameter_in(name) == (letter, version)
    }


def convention_of(header: "fits.Header") -> str:
    """What a header says of the sign of U; empty if nothing."""
    return text(header, "POLCCONV", "POLCONV")
