"""The values of FITS cards, in the ways that programs write them."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.io.fits_file import Column
from psnakes_dist.io.text_file import to_number
from psnakes_dist.sky.geometry.systems import Reference, reference_of
from psnakes_dist.sky.maps.pixels import OwnDepth

if TYPE_CHECKING:
    from astropy.io import fits

# What the values beside a map are called, the most telling first, and the power of each that is a
# variance.
DEPTH_POWERS = (
    dict.fromkeys(("II_COV", "VARIANCE", "VAR"), 1)
    | dict.fromkeys(("HITS", "N_OBS", "IVAR", "INVVAR", "WEIGHT", "WEIGHTS", "WHT"), -1)
    | {"COVERAGE": -1}
    | dict.fromkeys(("ERROR", "ERRORS", "ERR", "UNCERT", "RMS", "SIGMA", "STDDEV", "STDEV"), 2)
)


def _is_filled(depth: OwnDepth, of: Column) -> bool:
    """False for a layer that a pipeline has left blank where the map has values."""
    valued = np.abs(of.sample()) > 0
    return not valued.any() or bool((depth.column.sample()[valued] > 0).any())


def first_depth(layers: Iterable[OwnDepth], of: Column) -> OwnDepth | None:
    """The first of a map's layers that shows a pattern of depth; or else that is not blank."""
    filled = [depth for depth in layers if _is_filled(depth, of)]
    return min(filled, key=lambda depth: len(np.unique(depth.column.sample())) < 2, default=None)


def number(header: Mapping[str, object], key: str, default: float | None = None) -> float | None:
    """A header's finite number, even if it was written as text."""
    try:
        value = to_number(text(header, key))
    except ValueError:
        return default
    return value if math.isfinite(value) else default


def text(header: Mapping[str, object], *keys: str) -> str:
    """The first of these keys that has a value, without a comment that slipped into it."""
    for key in keys:
        value = header.get(key)
        if isinstance(value, str | int | float) and (found := str(value).split("   /")[0].strip()):
            return found
    return ""


def unit_in_comment(header: "fits.Header", key: str, units: Mapping[str, float]) -> str:
    """The one unit that a card's comment names, unless as part of another quantity; or ""."""
    words = re.findall(r"(\d[\s.]*)?([a-z]+)", header.comments[key].lower())
    named = {units[word]: word for amount, word in words if word in units and not amount}
    return named.popitem()[1] if len(named) == 1 else ""


def with_primary(hdus: "fits.HDUList", position: int) -> "fits.Header":
    """An HDU's header, and the primary's keys where it has none of its own."""
    header = hdus[position].header.copy()
    if position:
        header.extend(hdus[0].header.copy(), unique=True)
    return header


def header_reference(header: Mapping[str, object], origin: str) -> Reference:
    """The system of a header's equatorial or ecliptic positions."""
    name = text(header, "RADESYS", "RADECSYS")
    # Beside a named system or an equinox, EPOCH is more likely the date of the observation.
    keys = ("EQUINOX",) if name.upper() == "ICRS" else ("EQUINOX", "EPOCH")
    return reference_of(name, text(header, *keys), origin)
