"""The celestial WCS of a header, apart from its other axes and from what was left over in it."""

import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError, Note
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.pixel_grid import PixelGrid
from psnakes_dist.sky.geometry.systems import EQUATORIAL, Reference, System, system_of
from psnakes_dist.sky.maps.pixels import MapChoice
from psnakes_dist.sky.reading.headers import header_reference, number, text
from psnakes_dist.sky.reading.healpix_frame import unknown_frame

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.wcs import WCS

KINDS = {"RA--": "equatorial", "GLON": "galactic", "ELON": "ecliptic", "SLON": "supergalactic"}
_ONE_AXIS = re.compile(
    r"(CTYPE|CUNIT|CNAME|CRVAL|CRPIX|CDELT|CROTA|CRDER|CSYER|PV|PS)0*(\d+)(_\d+)?([A-Z]?)"
)
_TWO_AXES = re.compile(r"(PC|CD)(?:0*(\d+)_0*(\d+)|0*([1-9])0+([1-9]))([A-Z]?)")
_NUMERIC = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA|PV|PC|CD)[\d_]+|L(ON|AT)POLE")
_SIP = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)")
_UNUSED = re.compile(r"NAXIS\d*|WCSAXES.?|HISTORY|COMMENT|RADEC?SYS|EQUINOX|EPOCH|")


def celestial_axes(header: "fits.Header", count: int) -> list[int]:
    """The numbers of longitude and latitude among the first `count` axes, in the file's order."""
    kinds = {axis: text(header, f"CTYPE{axis}").upper() for axis in range(1, count + 1)}
    axes = [
        axis for axis, kind in kinds.items() if re.match(r"(RA|DEC)\b|.L(ON|AT)|..L[NT]-", kind)
    ]
    # A plate solution needs no CTYPE.
    return axes if len(axes) == 2 else [1, 2] * ("PLTRAH" in header)


def axis_value(header: "fits.Header", axis: int, index: int) -> float:
    """The coordinate of a plane, counted from 0, along a linear axis.

    CRPIX is 0 by default, as FITS has it. But the CRVAL of an axis of one plane is that plane's.
    """
    reference = number(header, f"CRPIX{axis}", float(number(header, f"NAXIS{axis}", 1.0) == 1))
    step = number(header, f"CDELT{axis}", 1.0) or 0.0
    step = number(header, f"CD{axis}_{axis}") or step * (number(header, f"PC{axis}_{axis}") or 1.0)
    offset = index + 1 - (reference or 0.0)
    return (number(header, f"CRVAL{axis}") or 0.0) + step * offset


def of_axes(header: "fits.Header", axes: list[int]) -> "fits.Header":
    """A header for these axes alone, numbered from 1. Numbers written as text become numbers."""
    from astropy.io import fits

    renumbered, result = {str(axis): new for new, axis in enumerate(axes, 1)}, fits.Header()
    for card in header.cards:
        key = card.keyword
        if found := _ONE_AXIS.fullmatch(key):
            kept = found[2] in renumbered and not found[4]
            key = f"{found[1]}{renumbered[found[2]]}{found[3] or ''}" if kept else ""
        elif found := _TWO_AXES.fullmatch(key):
            pair = [renumbered.get(axis) for axis in found.groups()[1:5] if axis]
            key = f"{found[1]}{pair[0]}_{pair[1]}" if all(pair) and not found[6] else ""
        if _UNUSED.fullmatch(key) or key in result or not text(header, card.keyword):
            continue
        if _NUMERIC.fullmatch(key):
            if (value := number(header, card.keyword)) is None:
                raise ValueError(f"{card.keyword} = {text(header, card.keyword)} is not a number")
            result[key] = value
        elif key.startswith(("CTYPE", "CUNIT")):
            result[key] = text(header, card.keyword)
        else:
            result.append(card if key == card.keyword else (key, card.value))
    return result


def read_grid(
    header: "fits.Header",
    axes: list[int],
    shape: tuple[int, int],
    choice: MapChoice,
    notes: list[Note],
) -> tuple[str, PixelGrid]:
    """The frame's name, and the grid."""
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(_tidied(of_axes(header, axes), notes))
            wcs.wcs.set()
            _check_scale(wcs, shape, choice.path)
    except InputError:
        raise
    except (ValueError, KeyError, MemoryError) as error:
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise InputError(
            f"{choice.path} has a WCS that cannot be used ({cause}). Correct its header."
        ) from None
    name, system, reference = _system(header, wcs.wcs.ctype[wcs.wcs.lng][:4], choice, notes)
    cards = wcs.to_header(relax=True)
    for key in ("RADESYS", "EQUINOX"):
        cards.remove(key, ignore_missing=True)
    if name in ("equatorial", "ecliptic"):
        cards["RADESYS"] = reference.name
        cards.update({"EQUINOX": reference.equinox} if reference != Reference() else {})
    return name, PixelGrid(cards.tostring(), shape, system)


def _tidied(header: "fits.Header", notes: list[Note]) -> "fits.Header":
    for axis in (1, 2) if "PLTRAH" not in header else ():
        header[f"CTYPE{axis}"] = header[f"CTYPE{axis}"].upper()
        header[f"CUNIT{axis}"] = header.get(f"CUNIT{axis}", "deg").lower()
        if not any(re.fullmatch(rf"CDELT{axis}|(CD|PC){axis}_\d", key) for key in header):
            raise ValueError("it has no CDELT or CD, to give the size of a pixel")
        latitude = header[f"CTYPE{axis}"].startswith("DEC") or header[f"CTYPE{axis}"][1:4] == "LAT"
        value = header.get(f"CRVAL{axis}", 0.0)
        if latitude and header[f"CUNIT{axis}"].startswith("deg") and abs(value) > 90 + 1e-9:
            raise ValueError(f"the latitude of its reference point is {value:g}")
    stale = [key for key in header if _SIP.fullmatch(key)]
    if stale and not header.get("CTYPE1", "").endswith("-SIP"):
        notes.append("CTYPE has no -SIP, so the SIP coefficients in the header are ignored.")
        for key in stale:
            del header[key]
    matrices = [key for key in header if re.fullmatch(r"(PC|CD)\d_\d", key)]
    if len({key[:2] for key in matrices}) == 2:
        # The standard forbids both. Without a CDELT to scale it, PC cannot be meant.
        unscaled = all(abs(header.get(f"CDELT{axis}", 1.0)) == 1 for axis in (1, 2))
        largest = max(abs(header[key]) for key in matrices if key.startswith("PC"))
        used, dropped = ("CD", "PC") if unscaled and largest > 0.5 else ("PC", "CD")
        notes.append(f"The header has both a PC and a CD matrix. {used} is used.")
        for key in matrices:
            if key.startswith(dropped):
                del header[key]
    return header


def _check_scale(wcs: "WCS", shape: tuple[int, int], path: Path) -> None:
    if {wcs.wcs.lng, wcs.wcs.lat} != {0, 1}:
        raise ValueError(f"CTYPE is {' and '.join(wcs.wcs.ctype)}")
    pixel = np.linalg.norm(wcs.pixel_scale_matrix, axis=0)
    if not (pixel.min() > 1e-10 and (pixel * shape[::-1]).max() < math.degrees(4 * math.pi)):
        raise InputError(
            f"The WCS of {path} has pixels of {pixel[0]:g} × {pixel[1]:g} degrees, and "
            f"{shape[1]} × {shape[0]} of them. If CDELT is in another unit, name that in CUNIT."
        )


def _system(
    header: "fits.Header", axis_kind: str, choice: MapChoice, notes: list[Note]
) -> tuple[str, System, Reference]:
    if given := frames.frame_named(choice.frame or ""):
        return given, System(frames.to_icrs(given)), Reference()
    kind, reference = KINDS.get(axis_kind, ""), Reference()
    if kind in ("equatorial", "ecliptic"):
        reference = header_reference(header, str(choice.path))
    if not kind or (kind == "equatorial" and reference.name not in EQUATORIAL):
        name = reference.name if kind else axis_kind
        raise unknown_frame(f"{choice.path} has axes of the unknown kind {name}.", choice)
    if kind == "equatorial" and reference.name == "ICRS" and reference != Reference():
        notes.append(f"RADESYS is ICRS, so EQUINOX = {reference.equinox:g} is ignored.")
        reference = Reference()
    notes += reference.note(kind)
    return kind, system_of(kind, reference), reference
