"""Finding the map in a FITS file."""

from dataclasses import replace
from typing import TYPE_CHECKING

from psnakes_dist.errors import InputError, Note
from psnakes_dist.io.fits_file import open_fits
from psnakes_dist.sky.maps.pixels import MapChoice, SkyMap
from psnakes_dist.sky.reading.headers import DEPTH_POWERS
from psnakes_dist.sky.reading.healpix_file import read_healpix
from psnakes_dist.sky.reading.image_file import read_image

if TYPE_CHECKING:
    from astropy.io import fits

IMAGE_NAMES = ("SCI", "IMAGE", "SIGNAL")
LAYER_NAMES = ("MASK", *DEPTH_POWERS)


def open_map(choice: MapChoice) -> SkyMap:
    """The map that `choice` names. Only headers, and samples of the values, are read."""
    with open_fits(choice.path) as hdus:
        notes: list[Note] = []
        position = _choose_hdu(hdus, choice, notes)
        hdu = hdus[position]
        if (
            isinstance(choice.field, str)
            and choice.field.upper() == hdu.name.upper()
            and hdu.is_image
        ):
            choice = replace(choice, field=None)
        read = read_image if hdu.is_image else read_healpix
        return read(hdus, position, choice, notes)


def _holds_a_map(hdu: "fits.ImageHDU | fits.BinTableHDU") -> bool:
    if hdu.is_image:
        return len(hdu.shape) >= 2 and min(hdu.shape) > 0
    keys = ("NSIDE", "ORDERING", "PIXTYPE")
    return hdu.header.get("XTENSION") == "BINTABLE" and any(key in hdu.header for key in keys)


def _choose_hdu(hdus: "fits.HDUList", choice: MapChoice, notes: list[Note]) -> int:
    found = {at: hdu.name.upper() for at, hdu in enumerate(hdus) if _holds_a_map(hdu)}
    if not found:
        raise InputError(
            f"{choice.path} holds no map: no HEALPix table and no 2-D image. "
            "Check that it is the right file, and that it is not truncated."
        )
    listing = ", ".join(f"{at} ({name})" for at, name in found.items())
    wanted = choice.hdu
    if wanted is None and isinstance(choice.field, str) and choice.field.upper() in found.values():
        wanted = choice.field
    if wanted is not None:
        matches = [at for at, name in found.items() if str(wanted).upper() in (str(at), name)]
        if not matches:
            raise InputError(f"{choice.path} has no map in HDU {wanted}. It has: {listing}.")
        return matches[0]
    first = min(found, key=lambda at: (found[at] not in IMAGE_NAMES, found[at] in LAYER_NAMES))
    if len(found) > 1:
        notes.append(f"Of the HDUs {listing}, {first} is used. Set {choice.key}.hdu for another.")
    return first
