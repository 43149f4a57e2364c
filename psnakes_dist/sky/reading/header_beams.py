"""The Gaussian beam of one plane of a map, wherever its file keeps it."""

import math
import re
from typing import TYPE_CHECKING, Literal

import numpy as np

from psnakes_dist.sky.maps.pixels import HeaderBeam
from psnakes_dist.sky.reading.headers import number, text, unit_in_comment, with_primary

if TYPE_CHECKING:
    from astropy.io import fits

DEGREES = (
    dict.fromkeys(("deg", "degree", "degrees"), 1.0)
    | dict.fromkeys(("arcmin", "arcminute", "arcminutes"), 1 / 60)
    | dict.fromkeys(("arcsec", "arcsecond", "arcseconds", "asec"), 1 / 3600)
    | dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
    | {"mas": 1 / 3.6e6}
)
NEARLY_ROUND = 1.15  # ratio of the axes, up to which a wrong angle moves a flux by under 1%
_NUMBER = r"\s*([-+]?[\d.]*\d\.?(?:[Ee][-+]?\d+)?)\s*"
# How AIPS, MIRIAD and CASA log a restoring beam, and the unit of its axes. The BMAJ that other AIPS
# tasks log is an input of theirs, in arcsec.
_HISTORIES = {
    rf"AIPS\s+CLEAN\s+BMAJ\s*={_NUMBER}BMIN\s*={_NUMBER}BPA\s*={_NUMBER}": "deg",
    rf"RESTOR: Beam ={_NUMBER}x{_NUMBER}arcsec, pa ={_NUMBER}": "arcsec",
    rf"restoration:{_NUMBER}by{_NUMBER}\(arcsec\) at pa{_NUMBER}": "arcsec",
}
_DISHES = (
    r"parkes|atpksmb|mopra|\bgbt|green ?bank|effelsberg|arecibo|\bfast\b|iram.?30|apex|jcmt|nro45"
    r"|nobeyama|\blmt\b|herschel|planck|wmap"
)
_GRIDDERS = r"gridzilla|gbtgridder|sdimaging|sdgrd|sdfits|single.dish"
_IMAGERS = (
    r"wsclean|casa|aips|miriad|ddfacet|obit|difmap|askap|lofar|\be?vla\b|vlba|alma|atca|gmrt|wsrt"
    r"|meerkat|mwa|lwa|merlin|noema|aartfaac"
)


def header_beam(
    hdus: "fits.HDUList", position: int, channel: int | None = None, stokes: int = 0
) -> HeaderBeam | None:
    """`channel` and `stokes` count from 0. There is no channel without a spectral axis."""
    header = with_primary(hdus, position)
    suffixes = _channel_suffixes(header)
    if channel is not None and (suffix := suffixes.get(channel + (0 not in suffixes))):
        # A channel that was flagged has a beam of 0, and then none: the cube's own is not its beam.
        return _from_cards(header, *(key + suffix for key in ("BMAJ", "BMIN", "BPA")))
    if "BEAMS" in hdus and not hdus["BEAMS"].is_image:
        rows = _table_rows(hdus["BEAMS"], channel, stokes)
        if len(rows) == 1:
            return _checked(*rows[0], "its BEAMS table", "The beam is from the BEAMS table.")
    return (
        _from_cards(header, "BMAJ", "BMIN", "BPA")
        or _from_cards(header, "CLEANBMJ", "CLEANBMN", "CLEANBPA")
        or _from_history(hdus[position].header)
        or _from_history(hdus[0].header)
        or _from_other_hdus(hdus)
    )


def instrument_of(header: "fits.Header") -> Literal["interferometer", "dish"] | None:
    """What the names in a header, and its history, say made the map."""
    names = " ".join(text(header, key) for key in ("TELESCOP", "INSTRUME", "ORIGIN", "CREATOR"))
    history = "".join(header.get("HISTORY", ())).lower()
    if re.search(_DISHES, names.lower()) or re.search(_GRIDDERS, history):
        return "dish"
    imaged = re.search(_IMAGERS, names.lower()) or re.search(r"clean|imagr|restor", history)
    return "interferometer" if imaged else None


def _checked(
    major: float, minor: float, angle: float, origin: str, *notes: str
) -> HeaderBeam | None:
    if not 0 < major < math.inf:
        return None
    if not 0 < minor < math.inf:
        minor, notes = major, (*notes, "The beam has no minor axis, so it is taken as round.")
    if not math.isfinite(angle) and max(major, minor) <= NEARLY_ROUND * min(major, minor):
        angle = 0.0
        notes += ("The beam has no position angle, so it is taken as 0.",) * (major != minor)
    return HeaderBeam(float(major), float(minor), float(angle), origin, notes)


def _from_cards(header: "fits.Header", *keys: str) -> HeaderBeam | None:
    if keys[0] not in header:
        return None
    major, minor, angle = (
        np.nan if (value := number(header, key)) is None else value for key in keys
    )
    unit = unit_in_comment(header, keys[0], DEGREES) or "deg"
    origin = ", ".join(f"{key} = {text(header, key)}" for key in keys if key in header)
    notes = [f"The beam is from {keys[0]}."] * (keys[0] != "BMAJ")
    notes += [f"{keys[0]} is read in {unit}, as its comment says."] * (DEGREES[unit] != 1)
    return _checked(major * DEGREES[unit], minor * DEGREES[unit], angle, origin, *notes)


def _channel_suffixes(header: "fits.Header") -> dict[int, str]:
    """What follows BMAJ in each channel's key, by its number."""
    found = (re.fullmatch(r"BMAJ(_?(\d+))", key) for key in header)
    return {int(match[2]): match[1] for match in found if match}


def _table_rows(hdu: "fits.BinTableHDU", channel: int | None, stokes: int) -> np.ndarray:
    """The distinct beams that CASA's table has for a plane."""
    columns = {column.name.upper(): column for column in hdu.columns}
    if not {"BMAJ", "BMIN", "BPA"} <= set(columns):
        return np.zeros((0, 3))
    rows = np.transpose(
        [
            hdu.data[name].ravel() * DEGREES.get((columns[name].unit or usual).lower(), np.nan)
            for name, usual in (("BMAJ", "arcsec"), ("BMIN", "arcsec"), ("BPA", "deg"))
        ]
    )
    labels = {"CHAN": np.arange(len(rows)), "POL": np.zeros(len(rows))}
    labels |= {name: hdu.data[name].ravel() for name in labels if name in columns}
    kept = np.ones(len(rows), bool)
    for name, wanted in (("CHAN", channel), ("POL", stokes)):
        if wanted is not None and len(set(labels[name])) > 1:
            kept &= labels[name] == wanted
    return np.unique(rows[kept].astype(float), axis=0)


def _from_history(header: "fits.Header") -> HeaderBeam | None:
    for line in reversed(list(header.get("HISTORY", ()))):
        for pattern, unit in _HISTORIES.items():
            if found := re.search(pattern, line):
                major, minor, angle = map(float, found.groups())
                origin = f"HISTORY {' '.join(line.split())}"
                note = f"The beam is from the last such card: {origin}"
                return _checked(major * DEGREES[unit], minor * DEGREES[unit], angle, origin, note)
    return None


def _from_other_hdus(hdus: "fits.HDUList") -> HeaderBeam | None:
    """The beam of any HDU, unless they disagree."""
    found = {
        beam[:3]: beam._replace(notes=(*beam.notes, f"The beam is from HDU {position}."))
        for position, hdu in enumerate(hdus)
        if (beam := _from_cards(hdu.header, "BMAJ", "BMIN", "BPA"))
    }
    return found.popitem()[1] if len(found) == 1 else None
