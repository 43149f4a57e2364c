"""Reading the header of an image with a WCS."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.sky import frames
from psnakes_dist.sky.fits_file import Column
from psnakes_dist.sky.headers import header_beam, header_frequency, number, text, with_primary
from psnakes_dist.sky.pixels import Header, MapChoice
from psnakes_dist.sky.wcs_image import WcsImage

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.wcs import WCS

_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def read_image(
    hdus: "fits.HDUList", position: int, choice: MapChoice, notes: list[str]
) -> WcsImage:
    from astropy.io.fits import CompImageHDU

    hdu, header = hdus[position], with_primary(hdus, position)
    wcs = _wcs(hdus, position, choice)
    rows, columns = hdu.shape[-2:]
    plane = _choose_plane(hdu.shape[:-2], wcs, choice, notes)
    packed = isinstance(hdu, CompImageHDU)
    dtype = ">f8" if packed else _IMAGE_TYPES[hdu.header["BITPIX"]]
    item, own = np.dtype(dtype).itemsize, {} if packed else hdu.header
    start = (0 if packed else hdus.fileinfo(position)["datLoc"]) + plane * rows * columns * item
    scaling = (number(own, "BSCALE") or 1.0, number(own, "BZERO") or 0.0)
    blank = None if "f" in dtype else number(own, "BLANK")
    column = Column(
        choice.path,
        start,
        dtype,
        rows * columns,
        1,
        item,
        *scaling,
        blank,
        position if packed else None,
    )
    facts = Header(
        text(header, "BUNIT", "SIGUNIT", "ZUNITS"),
        header_beam(header),
        header_frequency(header, wcs),
        (),
        notes,
    )
    sky = wcs.celestial if wcs.naxis > 2 else wcs
    cards = sky.to_header(relax=True).tostring()
    return WcsImage(column, facts, *_image_frame(sky, choice), cards, (rows, columns))


def _wcs(hdus: "fits.HDUList", position: int, choice: MapChoice) -> "WCS":
    from astropy.wcs import WCS

    problem = "has no celestial WCS on its first two axes"
    for header in (hdus[position].header, with_primary(hdus, position)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                wcs = WCS(header, naxis=2 if "A_ORDER" in header else None)
                wcs.wcs.set()
        except (ValueError, KeyError, MemoryError) as error:
            problem = f"has a WCS that cannot be used ({str(error).strip().splitlines()[-1]})"
            continue
        if {wcs.wcs.lng, wcs.wcs.lat} == {0, 1}:
            wcs.pixel_shape = (
                None  # a 2-D image may keep the keywords of the cube that it was cut from
            )
            return wcs
    raise InputError(
        f"{choice.path} {problem}. Add one, or search the array with psnakes_dist.detect."
    )


def _choose_plane(extra: tuple[int, ...], wcs: "WCS", choice: MapChoice, notes: list[str]) -> int:
    count, flag = math.prod(extra), f"--set {choice.key}.field=N"
    if isinstance(choice.field, int):
        if not 0 <= choice.field < count:
            raise InputError(f"{choice.path} has planes 0 to {count - 1}, and no {choice.field}.")
        return choice.field
    kinds = [*wcs.wcs.ctype, *[""] * len(extra)][2:]
    long_axes = {kind for kind, size in zip(kinds, extra[::-1], strict=False) if size > 1}
    if count > 4 or long_axes - {"", "STOKES"}:
        raise InputError(f"{choice.path} is a cube of {count} planes. Choose one with {flag}.")
    if count > 1:
        notes.append(f"The first of {count} planes is taken as Stokes I. For another, give {flag}.")
    return 0


def _image_frame(wcs: "WCS", choice: MapChoice) -> tuple[str, np.ndarray]:
    from astropy.wcs.utils import wcs_to_celestial_frame

    kind = wcs.wcs.ctype[wcs.wcs.lng][:4]
    known = {"GLON": "galactic", "ELON": "ecliptic"}.get(kind, "")
    if name := frames.frame_named(choice.frame or known):
        return name, frames.to_icrs(name)
    if kind != "RA--" or wcs.wcs.radesys not in ("ICRS", "FK5", "FK4", "FK4-NO-E"):
        raise InputError(
            f"{choice.path} has axes of the unknown kind {kind} {wcs.wcs.radesys}. "
            f"Give --set {choice.key}.frame=galactic, equatorial or ecliptic."
        )
    return "equatorial", frames.rotation_of(wcs_to_celestial_frame(wcs))
