"""Maps that a program holds in memory, as the FITS files that it would have saved them in."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.io.fits_file import header_text

FORMS = "a path, a healpy array, an HDU, (array, WCS), a CCDData or a pixell enmap"
STOKES = ("I_STOKES", "Q_STOKES", "U_STOKES")
# If neighbours differ this much less in the other ordering, that is the map's.
SMOOTHER, SAMPLED = 0.9, 5000
_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU, fits.BinTableHDU)


class Pixelling(NamedTuple):
    """What a bare array takes from the map that it goes with."""

    ordering: str | None = None
    shape: tuple[int, ...] | None = None  # of an image
    frame: str | None = None  # None for the map itself


def is_one_map(sky: object) -> bool:
    """As against a list of bands."""
    return isinstance(sky, fits.HDUList) or not isinstance(sky, list | tuple) or _is_pair(sky)


def write_map(sky: Any, path: Path, name: str, pixelling: Pixelling) -> None:
    """`name` is the argument's. Nothing of `sky` is changed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about cards that the reader forgives
        _hdus_of(sky, name, pixelling).writeto(path, output_verify="ignore")


def _is_pair(sky: object) -> bool:
    is_two = isinstance(sky, list | tuple) and len(sky) == 2
    return is_two and isinstance(sky[1], WCS | fits.Header)  # type: ignore[index]


def _hdus_of(sky: Any, name: str, pixelling: Pixelling) -> fits.HDUList:
    if isinstance(sky, (fits.HDUList, *_HDUS)):
        return _copied(sky if isinstance(sky, fits.HDUList) else [sky], name)
    if _is_pair(sky):
        return _image(sky[0], sky[1], name)
    if hasattr(sky, "wcs"):
        return _described_image(sky, name)
    if not isinstance(sky, np.ndarray):
        raise InputError(f"{name} is a {type(sky).__name__}. Give {FORMS}.")
    if pixelling.shape is not None and sky.ndim > 1:
        if sky.shape[-2:] != pixelling.shape:
            raise InputError(
                f"{name} has the shape {sky.shape}, and its map has {pixelling.shape}. "
                "Give it on the map's pixels, or as (array, WCS)."
            )
        return fits.HDUList([fits.PrimaryHDU(_values(sky, name))])
    return _healpix(sky, name, pixelling)


def _copied(hdus: Any, name: str) -> fits.HDUList:
    try:
        copies = [hdu.copy() for hdu in hdus]
    except (OSError, ValueError, IndexError):
        raise InputError(f"The file of {name} has been closed. Give its path.") from None
    is_whole = copies and isinstance(copies[0], fits.PrimaryHDU)
    return fits.HDUList(copies if is_whole else [fits.PrimaryHDU(), *copies])


def _described_image(sky: Any, name: str) -> fits.HDUList:
    """An enmap; or a CCDData, or another with its `data` and `wcs`."""
    if not isinstance(wcs := sky.wcs, WCS):
        raise InputError(f"{name} has no WCS. Add one, or search it with psnakes_dist.detect.")
    if isinstance(sky, np.ndarray):
        return _image(sky, wcs, name, is_checked=False)  # pixell keeps no shape in its WCS
    if not hasattr(sky, "to_hdu"):
        values = np.ma.masked_array(_values(sky.data, name), getattr(sky, "mask", False))
        return _image(values, wcs, name, getattr(sky, "unit", None))
    hdus = sky.to_hdu(hdu_mask=None)
    hdus[0].data = _values(np.ma.masked_array(sky.data, sky.mask), name)
    return hdus


def _image(
    array: Any, wcs: WCS | fits.Header, name: str, unit: object = None, is_checked: bool = True
) -> fits.HDUList:
    values = _values(array, name)
    if values.ndim < 2:
        raise InputError(f"{name} has the shape {values.shape}. With a WCS, give an image.")
    if isinstance(wcs, WCS):
        hdus, sides = wcs.to_fits(relax=True), wcs.pixel_shape
    else:
        hdus, sides = fits.HDUList([fits.PrimaryHDU()]), (wcs.get("NAXIS1"), wcs.get("NAXIS2"))
        hdus[0].header.extend(wcs.copy(strip=True), update=True)
    if is_checked and sides and all(sides[:2]) and tuple(sides[:2]) != values.shape[:-3:-1]:
        raise InputError(
            f"{name} has the shape {values.shape}, and its WCS is of an image with the shape "
            f"{tuple(sides[1::-1])}. Slice the two alike, as in (data[a:b, c:d], wcs[a:b, c:d])."
        )
    hdus[0].data = values
    if unit := _unit_of(array, unit):
        hdus[0].header["BUNIT"] = unit
    if type(array).__module__.startswith("pixell."):
        # pixell works in this convention, and changes U's sign when it reads an IAU file.
        hdus[0].header["POLCCONV"] = "COSMO"
    return hdus


def _healpix(array: np.ndarray, name: str, pixelling: Pixelling) -> fits.HDUList:
    values = np.atleast_2d(_values(array, name))
    nside = math.isqrt(values.shape[-1] // 12)
    if values.shape not in ((1, 12 * nside**2), (3, 12 * nside**2)) or not nside:
        raise InputError(
            f"{name} has the shape {array.shape}, so it is no HEALPix map, nor I, Q and U. Give "
            "an image as (array, WCS), and several bands as a list."
        )
    ordering = pixelling.ordering or "ring"
    if not pixelling.frame and _fits_the_other(values[0], nside, ordering == "nested"):
        other = "ring" if ordering == "nested" else "nested"
        raise InputError(
            f"{name} is smoother as a {other.upper()} map than as a {ordering.upper()} one.",
            "Give {}." + " healpy.read_map gives RING by default." * (other == "ring"),
            Setting("ordering", other),
        )
    names, unit = STOKES if len(values) > 1 else ["SIGNAL"], _unit_of(array)
    rows = np.rec.fromarrays(values, dtype=[(column, values.dtype) for column in names])
    table = fits.BinTableHDU(rows)
    table.header.update(PIXTYPE="HEALPIX", NSIDE=nside, ORDERING=ordering.upper())
    table.header.update({"COORDSYS": pixelling.frame} if pixelling.frame else {})
    table.header.update({f"TUNIT{at + 1}": unit for at in range(len(names)) if unit})
    return fits.HDUList([fits.PrimaryHDU(), table])


def _fits_the_other(values: np.ndarray, nside: int, nested: bool) -> bool:
    """An array carries no ordering, and a wrong one would give a catalogue of nonsense."""
    import healpy

    if nside & (nside - 1) or nside < 16:
        return False
    known = np.flatnonzero(np.abs(values[:: (stride := 1 + len(values) // 1_000_003)]) < 1e29)
    pixels = stride * known[:: 1 + len(known) // SAMPLED]

    def roughness(nest: bool) -> float:
        steps = np.abs(values[healpy.get_all_neighbours(nside, pixels, nest=nest)] - values[pixels])
        return float(np.quantile(np.nan_to_num(steps, nan=1e30), 0.7)) if len(pixels) else 0.0

    return roughness(not nested) < SMOOTHER * roughness(nested)


def _values(array: Any, name: str) -> np.ndarray:
    """Floats, with NaN where the array is masked."""
    mask = getattr(array, "mask", None)
    values = np.asarray(getattr(array, "unmasked", array))
    if values.dtype.kind not in "fiub":
        raise InputError(f"{name} holds {values.dtype}. Give real numbers.")
    values = values.astype(
        np.float32 if values.itemsize < 4 or values.dtype.char == "f" else float, copy=False
    )
    return np.where(mask, np.nan, values) if isinstance(mask, np.ndarray) else values


def _unit_of(array: Any, unit: object = None) -> str:
    unit = unit or getattr(array, "unit", None) or getattr(getattr(array, "data", None), "unit", "")
    return header_text(str(unit))
