"""A PSF as a FITS image: anyone's, or a run's own, which may have a filter and a drift too."""

import io
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from psnakes_dist.errors import InputError, Message, Note, Setting
from psnakes_dist.io.fits_file import is_fits, open_fits
from psnakes_dist.model.beams import FWHM_PER_SIGMA, Beam, GaussianBeam, rotation
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.model.psf.drift import Drift
from psnakes_dist.model.psf.shaped_beams import BeamImage, ShapedBeam
from psnakes_dist.sky.geometry.frames import ARCMIN, frame_named, to_icrs
from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.sky.maps.pixels import SkyMap
from psnakes_dist.sky.maps.wcs_image import WcsImage
from psnakes_dist.sky.reading.headers import number, with_primary

if TYPE_CHECKING:
    from astropy.io import fits

SMALLEST = 9  # pixels along each side; an array with fewer is a list of curves
SCALE_CARDS = ("PIXSCALE", "PIXELSCL", "PIXSCL", "PSCALE", "SECPIX")  # in arcsec
AXES = {"equatorial": ("RA--", "DEC-"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}
FEWEST_PIXELS = 1.5  # to the FWHM
WIDEST, NARROWEST = 40.0, 0.1  # a FWHM in the map's pixels, beyond which it cannot be meant
REACH = 64  # sigmas, beyond which an image is cut
ON_CENTRE = (
    0.2  # FWHM; an image's middle that is no farther from its light marks the source's place
)
DRAWN_REACH, DRAWN_STEP = 32, 0.4  # in sigmas


class MapBeam(NamedTuple):
    """All that makes a point look as it does in a map."""

    beam: Beam
    filter: MapFilter | None = None
    drifts: tuple[Drift, ...] = ()
    restoring_area: float | None = None  # in sr, if a unit per beam refers to that


class ImageChoice(NamedTuple):
    """A file, and what the user says about it in place of its header. Angles are in radians."""

    path: Path
    hdu: int | str | None
    pixel: float | None
    angle: float | None  # of the image's +y, from north through east
    key: str


def is_beam_image(path: Path, hdu: int | str | None) -> bool:
    """Whether a file that was given as a beam holds a picture of it."""
    if not is_fits(path):
        return False
    with open_fits(path) as hdus:
        return bool(_pictures(hdus, hdu))


def _pictures(hdus: "fits.HDUList", wanted: int | str | None) -> list[int]:
    return [
        at
        for at, hdu in enumerate(hdus)
        if hdu.is_image
        and sum(size >= SMALLEST for size in hdu.shape) >= 2
        and (wanted is None or str(wanted).upper() in (str(at), hdu.name))
    ]


def read_beam_image(choice: ImageChoice, sky_map: SkyMap, notes: list[Note]) -> MapBeam:
    """In the east and north of the map's frame."""
    path = choice.path
    with open_fits(path) as hdus:
        if not (found := _pictures(hdus, choice.hdu)):
            raise InputError(
                f"{path} has no image of {SMALLEST} × {SMALLEST} pixels. Check {choice.key}.hdu."
            )
        if len(found) > 1:
            notes.append(
                f"Of the images in {path.name}, HDU {found[0]} is used. "
                f"Set {choice.key}.hdu for another."
            )
        header, values = (
            with_primary(hdus, found[0]),
            np.array(hdus[found[0]].data, float).squeeze(),
        )
        filters = [hdu.data for hdu in hdus if hdu.name == "FILTER"]
        drifts = [
            Drift.of(row)
            for hdu in hdus
            if hdu.name == "DRIFT"
            for row in hdu.data["NUMBERS"].tolist()
        ]
        map_filter = (
            MapFilter().with_round_part(filters[0]["ELL"] / (2 * np.pi), filters[0]["TRANSFER"])
            if filters
            else None
        )
    if values.ndim != 2:
        raise InputError(f"{path} is a cube of PSFs. Give the one plane that is this map's.")
    values = np.nan_to_num(
        values * header.get("BSCALE", 1) + header.get("BZERO", 0), posinf=0, neginf=0
    )
    beam = ShapedBeam(
        _centred(values, header, path), matrix=_to_sky(header, choice, sky_map, notes)
    )
    width = FWHM_PER_SIGMA * beam.sigma
    if not NARROWEST < (pixels := width / math.sqrt(sky_map.pixel_area)) < WIDEST:
        raise InputError(
            f"The PSF in {path} has a FWHM of {width / ARCMIN:.3g} arcmin, "
            f"or {pixels:.2g} of the map's pixels.",
            "Give the size of its own pixels, like {}.",
            Setting(f"{choice.key}.pixel", "1arcsec"),
        )
    return MapBeam(beam, map_filter, tuple(drifts), number(header, "UNITAREA"))


def _centred(values: np.ndarray, header: "fits.Header", path: Path) -> BeamImage:
    """CRPIX is often half a pixel off, so it counts only where it agrees with the light."""
    sigma = BeamImage(values, (0.0, 0.0)).sigma
    peak = np.array(np.unravel_index(values.argmax(), values.shape))
    is_inside = min(*peak, *(values.shape - peak - 1)) > 2 * sigma
    is_one = np.all(np.abs(np.argwhere(values > values.max() / 2) - peak) < 4 * sigma)
    if not (values.sum() > 0 and values.max() > -values.min() and is_inside and is_one):
        raise InputError(
            f"{path} is no picture of one point source, with a total above 0. "
            "Give the PSF, or `fwhm`."
        )
    if FWHM_PER_SIGMA * sigma < FEWEST_PIXELS:
        raise InputError(
            f"The PSF in {path} is under {FEWEST_PIXELS} of its pixels wide. Give it in finer ones."
        )
    low = np.maximum(peak - math.ceil(REACH * sigma), 0)
    cut = values[tuple(map(slice, low, peak + math.ceil(REACH * sigma) + 1))]
    places, centre = np.indices(cut.shape).reshape(2, -1).T + low, peak.astype(float)
    for _ in range(20):
        light = cut.ravel() * np.exp(-np.sum((places - centre) ** 2, axis=1) / (2 * sigma**2))
        centre = light @ places / light.sum()
    middle = (np.array(values.shape) - 1) / 2
    marks = [
        middle,
        np.ceil(middle),
        np.floor(middle),
        np.array([header.get(f"CRPIX{n}", 0) - 1 for n in (2, 1)]),
    ]
    nearest = min(marks, key=lambda mark: math.dist(mark, centre))
    y, x = (
        nearest if math.dist(nearest, centre) < ON_CENTRE * FWHM_PER_SIGMA * sigma else centre
    ) - low
    return BeamImage(cut, (float(x), float(y)))


def _to_sky(
    header: "fits.Header", choice: ImageChoice, sky_map: SkyMap, notes: list[Note]
) -> np.ndarray:
    """d(east, north) / d(column, row), in radians."""
    from astropy.wcs import WCS

    # Without axes of its own, it lies as the map's pixels do; or with east to the left.
    image = sky_map if isinstance(sky_map, WcsImage) else None
    matrix = rotation(-image.grid.north) @ image.grid.to_flat if image else np.diag([-1.0, 1.0])
    scale = next(filter(None, (number(header, key) for key in SCALE_CARDS)), None)
    pixel, has_axes = (
        choice.pixel or (scale and scale * ARCMIN / 60),
        "CDELT1" in header or "CD1_1" in header,
    )
    if has_axes:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = WCS(header, naxis=2)
            wcs.wcs.set()
        if wcs.has_celestial:
            pixel, matrix = (
                choice.pixel,
                np.radians(wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]]),
            )
            matrix = rotation(_north_of(wcs.wcs.ctype[wcs.wcs.lng], sky_map)) @ matrix
        elif not pixel:
            pixel = wcs.proj_plane_pixel_scales()[0].value * (
                wcs.wcs.cunit[0].to("rad") if wcs.wcs.cunit[0] != "" else math.radians(1)
            )
    elif not pixel:
        cure = Setting(f"{choice.key}.pixel", "1arcsec")
        if image is None:
            raise InputError(
                f"{choice.path} does not say how large its pixels are.", "Give {}.", cure
            )
        notes.append(
            Message(
                f"{choice.path.name} is taken to have the map's own pixels.",
                "If not, give {}.",
                cure,
            )
        )
    if choice.angle is not None:
        matrix = rotation(choice.angle - math.atan2(*matrix[:, 1])) @ matrix
    return matrix * (pixel / math.sqrt(abs(np.linalg.det(matrix))) if pixel else 1.0)


def _north_of(axis: str, sky_map: SkyMap) -> float:
    """Of the frame with this axis, from the map's own north, at the middle of a field."""
    frame = next((name for name, (own, _) in AXES.items() if axis.startswith(own)), sky_map.frame)
    if frame == sky_map.frame or not isinstance(sky_map, WcsImage) or math.isinf(sky_map.width()):
        return 0.0
    plane = Plane.facing(
        sky_map.grid.directions(*(np.array(sky_map.shape[::-1])[:, None] - 1) / 2)[0]
    )
    return plane.bearing(to_icrs(frame_named(frame) or "equatorial")[:, 2]) - plane.bearing(
        sky_map.to_icrs[:, 2]
    )


def beam_image_file(own: MapBeam, frame: str) -> bytes:
    """What `read_beam_image` reads. The picture sums to 1, and has north up."""
    from astropy.io import fits

    beam, step = own.beam, DRAWN_STEP * own.beam.narrowest
    reach = 8 * beam.major if isinstance(beam, GaussianBeam) else DRAWN_REACH * beam.sigma
    eta = np.fft.fftfreq(2 * (half := math.ceil(reach / step)) + 1, step)
    values = np.fft.fftshift(np.fft.ifft2(beam.modes(eta[:, None], -eta)).real)
    hdus = fits.HDUList([fits.PrimaryHDU(values.astype(np.float32))])
    for axis, (name, sign) in enumerate(zip(AXES[frame], (-1, 1), strict=True), 1):
        cards = {
            "CTYPE": f"{name}-TAN",
            "CRPIX": half + 1,
            "CRVAL": 0.0,
            "CDELT": sign * math.degrees(step),
            "CUNIT": "deg",
        }
        hdus[0].header.update({f"{key}{axis}": value for key, value in cards.items()})
    hdus[0].header["FWHM"] = (
        FWHM_PER_SIGMA * math.degrees(beam.sigma),
        "[deg] as it stands in the map",
    )
    if own.restoring_area:
        hdus[0].header["UNITAREA"] = own.restoring_area, "[sr] of the beam that Jy/beam refers to"
    if own.filter and len(own.filter.eta) > 1:
        columns = {"ELL": 2 * np.pi * np.array(own.filter.eta), "TRANSFER": own.filter.values}
        hdus.append(
            fits.BinTableHDU.from_columns(
                [fits.Column(name, "D", array=data) for name, data in columns.items()],
                name="FILTER",
            )
        )
    if rows := [drift.numbers() for drift in own.drifts]:
        hdus.append(
            fits.BinTableHDU.from_columns(
                [fits.Column("NUMBERS", f"{len(rows[0])}D", array=rows)], name="DRIFT"
            )
        )
    hdus.writeto(stream := io.BytesIO())
    return stream.getvalue()
