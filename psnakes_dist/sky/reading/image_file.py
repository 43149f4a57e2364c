"""Reading the header of an image with a WCS."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError, Note
from psnakes_dist.io.fits_file import Column
from psnakes_dist.sky.maps.pixels import Header, MapChoice, OwnDepth, OwnMask, Stokes
from psnakes_dist.sky.maps.wcs_image import WcsImage
from psnakes_dist.sky.reading.cube_planes import Cube, choose_plane, polarised_planes, stokes_of
from psnakes_dist.sky.reading.frequencies import SPECTRAL, header_frequency
from psnakes_dist.sky.reading.header_beams import header_beam, instrument_of
from psnakes_dist.sky.reading.headers import DEPTH_POWERS, first_depth, number, text, with_primary
from psnakes_dist.sky.reading.stokes_names import convention_of, parameter_in, q_and_u
from psnakes_dist.sky.reading.times import header_mjd
from psnakes_dist.sky.reading.wcs_cards import celestial_axes, read_grid

if TYPE_CHECKING:
    from astropy.io import fits

_IMAGE_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
SYSTEM_KEYS = ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH")
# astropy's CCDData calls all its uncertainties UNCERT, and says in UTYPE which kind they are.
_UNCERTAINTY_POWERS = {"VarianceUncertainty": 1, "InverseVariance": -1}


def read_image(
    hdus: "fits.HDUList", position: int, choice: MapChoice, notes: list[Note]
) -> WcsImage:
    """The map in the image or cube at `position`. What is assumed is added to `notes`."""
    hdu, header, beside = hdus[position], with_primary(hdus, position), choice.beside
    # A WCS of its own must not be mixed with the primary's.
    own = hdu.header if celestial_axes(hdu.header, len(hdu.shape)) else header
    axes = celestial_axes(own, len(hdu.shape))
    cube = Cube.of(header, hdu.shape, axes or [1, 2])
    if axes:
        placing = own.copy()
        if not text(own, *SYSTEM_KEYS):
            placing.update({key: header[key] for key in SYSTEM_KEYS if text(header, key)})
        frame, grid = read_grid(placing, axes, cube.shape, choice, notes)
    elif isinstance(beside, WcsImage) and beside.shape == cube.shape:
        frame, grid = beside.frame, beside.grid
    else:
        raise InputError(
            f"{choice.path} has no celestial WCS. "
            "Add one, or search the array with psnakes_dist.detect."
        )
    plane = choose_plane(cube, header, choice, notes)
    indices, spectral, stokes = cube.indices(plane), cube.axis(SPECTRAL), cube.axis("STOKES")
    column = _column(hdus, position, cube, plane, choice)
    facts = Header(
        unit=text(header, "BUNIT", "SIGUNIT", "ZUNITS"),
        beam=header_beam(hdus, position, cube.channel(plane), indices.get(stokes or 0, 0)),
        frequency=header_frequency(header, spectral, indices.get(spectral or 0, 0)),
        assumptions=notes,
        depth=first_depth(_own_depths(hdus, position, cube, plane, choice), column),
        mask=_own_mask(hdus, position, cube, plane, choice),
        instrument=instrument_of(header),
        stokes=_stokes(hdus, position, cube, plane, header),
        mjd=header_mjd(header),
    )
    return WcsImage(column, facts, frame, grid)


def _stokes(
    hdus: "fits.HDUList", position: int, cube: Cube, plane: int, header: "fits.Header"
) -> Stokes:
    """Q and U may be planes of the cube, or extensions of their own."""
    names, own = [hdu.name for hdu in hdus], hdus[position].name
    places: dict[str, tuple[int, int | str | None]] = {
        letter: (names.index(name), None) for letter, name in q_and_u(names, own).items()
    }
    places |= {
        letter: (position, at) for letter, at in polarised_planes(cube, header, plane).items()
    }
    on_axis = stokes_of(cube, header, plane)
    return Stokes(on_axis or parameter_in(own)[0], places, convention_of(header), bool(on_axis))


def _column(
    hdus: "fits.HDUList", position: int, cube: Cube, plane: int, choice: MapChoice
) -> Column:
    from astropy.io.fits import CompImageHDU

    hdu, (rows, columns) = hdus[position], cube.shape
    packed = isinstance(hdu, CompImageHDU)
    dtype = ">f8" if packed else _IMAGE_TYPES[hdu.header["BITPIX"]]
    item, own = np.dtype(dtype).itemsize, {} if packed else hdu.header
    for key in ("BSCALE", "BZERO"):
        if text(own, key) and number(own, key) is None:
            raise InputError(f"{choice.path} has {key} = {text(own, key)}. Set it to a number.")
    return Column(
        choice.path,
        offset=(0 if packed else hdus.fileinfo(position)["datLoc"]) + cube.offset(plane) * item,
        dtype=dtype,
        rows=rows,
        repeat=columns,
        stride=cube.stride(cube.celestial[1]) * item,
        scale=number(own, "BSCALE") or 1.0,
        zero=number(own, "BZERO") or 0.0,
        blank=None if "f" in dtype else number(own, "BLANK"),
        packed_hdu=position if packed else None,
        step=cube.stride(cube.celestial[0]) * item,
    )


def _own_depths(
    hdus: "fits.HDUList", position: int, cube: Cube, plane: int, choice: MapChoice
) -> Iterator[OwnDepth]:
    """The extensions of errors or weights, the most telling first."""
    for name, power in DEPTH_POWERS.items():
        for at, own_cube, own_plane in _layers(hdus, position, name, cube, plane):
            power = _UNCERTAINTY_POWERS.get(text(hdus[at].header, "UTYPE"), power)
            yield OwnDepth(
                name, power, _column(hdus, at, own_cube, own_plane, choice), at, own_plane
            )


def _own_mask(
    hdus: "fits.HDUList", position: int, cube: Cube, plane: int, choice: MapChoice
) -> OwnMask | None:
    for layer in _layers(hdus, position, "MASK", cube, plane):
        return OwnMask(_column(hdus, *layer, choice), any("UTYPE" in hdu.header for hdu in hdus))
    return None


def _layers(
    hdus: "fits.HDUList", position: int, name: str, cube: Cube, plane: int
) -> Iterator[tuple[int, Cube, int]]:
    """The HDU, axes and plane of each such extension with the cube's shape, or with one plane's."""
    own = hdus[position]
    for at, hdu in enumerate(hdus):
        if at == position or not hdu.is_image or (hdu.name.upper(), hdu.ver) != (name, own.ver):
            continue
        if hdu.shape == own.shape:
            yield at, cube, plane
        elif tuple(size for size in hdu.shape if size > 1) == hdu.shape[-2:] == cube.shape:
            yield at, Cube.of(hdu.header, hdu.shape, [1, 2]), 0
