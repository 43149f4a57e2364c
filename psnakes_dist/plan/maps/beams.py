"""From the settings of a map to its beam and filter, and what the beam is fixed on."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from psnakes_dist.detection.observation.psf import TRUSTED_FILTER
from psnakes_dist.errors import InputError, Message, Note, Setting, map_setting
from psnakes_dist.model.beams import FWHM_PER_SIGMA, Beam, GaussianBeam
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.settings.maps import MapSettings
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.geometry.pixel_grid import ZENITHAL
from psnakes_dist.sky.maps.pixels import SkyMap
from psnakes_dist.sky.maps.wcs_image import WcsImage
from psnakes_dist.sky.reading import beam_files
from psnakes_dist.sky.reading.beam_images import (
    ImageChoice,
    MapBeam,
    is_beam_image,
    read_beam_image,
)
from psnakes_dist.sky.reading.beam_tables import BeamChoice
from psnakes_dist.sky.units import parse_unit

SAME_BEAM = 0.01  # a beam that is within this share of the header's is that one, rounded


def with_beam_resolved(settings: MapSettings) -> MapSettings:
    """With a bare file taken for what it holds, and with the pixel window if that is a b_ell."""
    beam = settings.beam
    if beam and beam.transfer and not beam.filtered and is_beam_image(beam.transfer, beam.hdu):
        beam = beam.model_copy(update={"image": beam.transfer, "transfer": None})
    lacks_window = bool(beam and beam.transfer)
    window = lacks_window if settings.pixel_window is None else settings.pixel_window
    return settings.model_copy(update={"beam": beam, "pixel_window": window})


def given_beam(settings: MapSettings, key: str, sky_map: SkyMap, notes: list[Note]) -> MapBeam:
    """As the settings have it, without any pixel window."""
    own, given = _of_beam_settings(settings, key, sky_map, notes), settings.filter
    beam, found = own.beam, own.filter
    if given is None:
        return own
    if found and given.transfer:
        raise InputError("The beam's file has the filter in it. Drop filter.transfer.")
    found = beam_files.read_filter(given.transfer) if given.transfer else found or MapFilter()
    ell, lx, ly = ((cut or 0.0) / (2 * math.pi) for cut in (given.ell, given.lx, given.ly))
    found = replace(found, round_cut=ell, x_cut=lx, y_cut=ly)
    eta = np.linspace(0, 0.35 / beam.sigma, 200)  # out to where the beam is about 10%
    if not (found.round_part(eta)[eta > max(ell, lx, ly) * math.sqrt(2)] > TRUSTED_FILTER).any():
        raise InputError(
            f"The filter of {settings.path.name} leaves nothing of a source, whose power lies "
            f"below ell = {2 * math.pi * eta[-1]:.0f}. Check the filter and the beam."
        )
    return own._replace(filter=found)


def _of_beam_settings(
    settings: MapSettings, key: str, sky_map: SkyMap, notes: list[Note]
) -> MapBeam:
    given = settings.beam
    if given and given.image:
        pixel, angle = (
            given.pixel and given.pixel * ARCMIN,
            given.angle and math.radians(given.angle),
        )
        choice = ImageChoice(given.image, given.hdu, pixel, angle, f"{key}.beam")
        return read_beam_image(choice, sky_map, notes)
    if given and given.filtered:
        return MapBeam(*beam_files.read_filtered_transfer(_choice(settings, key), notes))
    beam, header = _beam(settings, key, math.sqrt(sky_map.pixel_area), notes), sky_map.header.beam
    if not (header and isinstance(sky_map, WcsImage) and sky_map.flat):
        return MapBeam(beam)
    sigma = math.radians(math.sqrt(header.major * header.minor)) / FWHM_PER_SIGMA
    is_restoring = math.isclose(beam.sigma, sigma, rel_tol=SAME_BEAM)
    return MapBeam(beam, restoring_area=beam.area() if is_restoring else None)


def _beam(settings: MapSettings, key: str, pixel: float, notes: list[Note]) -> Beam:
    """`pixel` is the map's, which shows up a file that is not what it is given as."""
    beam, to_sigma = settings.beam, ARCMIN / FWHM_PER_SIGMA
    if settings.fwhm is not None:
        return GaussianBeam(settings.fwhm * to_sigma, settings.fwhm * to_sigma)
    if beam is None:
        raise InputError(
            f"No beam was given, and the header of {settings.path.name} has none.",
            "Give one like {}, or a file as {}.",
            map_setting(key, "fwhm", "7.22arcmin"),
            map_setting(key, "beam"),
        )
    if beam.transfer is not None:
        return beam_files.read_transfer(_choice(settings, key), notes, pixel)
    if beam.profile is not None and beam.unit is not None:
        return beam_files.read_profile(_choice(settings, key), beam.unit, pixel, notes)
    assert beam.major is not None and beam.minor is not None and beam.angle is not None
    angle = math.radians(beam.angle + 90 * (beam.major < beam.minor))
    return GaussianBeam(
        max(beam.major, beam.minor) * to_sigma, min(beam.major, beam.minor) * to_sigma, angle
    )


def with_beam_fixed(sky_map: SkyMap, settings: MapSettings, key: str, notes: list[Note]) -> SkyMap:
    """The map, made flat if its beam is fixed on its grid."""
    chosen = settings.beam_fixed_on
    if not isinstance(sky_map, WcsImage):
        if chosen == "grid":
            raise InputError(f"A HEALPix map has no flat grid. Drop {key}.beam_fixed_on.")
        return sky_map
    if chosen is None and (chosen := _likely_fixing(sky_map, settings)):
        kind, other = (
            ("a restoring beam, which is the same in pixels all over the image", "sky")
            if chosen == "grid"
            else ("a single dish's, which is the same all over the sky", "grid")
        )
        notes.append(
            Message(
                f"The beam is taken as {kind}.",
                "If not, give {}.",
                Setting(f"{key}.beam_fixed_on", other),
            )
        )
    return replace(sky_map, flat=chosen == "grid")


def _likely_fixing(image: WcsImage, settings: MapSettings) -> Literal["sky", "grid"] | None:
    """None for an image that no imager could have written.

    An interferometer's image is a Fourier transform onto the SIN plane, and is restored with one
    Gaussian there. A single dish's may be gridded in any projection.
    """
    grid, header = image.grid, image.header
    per_beam = parse_unit(settings.unit or "").kind == "per_beam"
    if grid.projection not in ZENITHAL or not (per_beam or header.beam):
        return None
    if grid.projection != "SIN":
        # One position angle can be meant only on the grid: north turns, near a pole all the way.
        elliptical = header.beam is not None and header.beam.major != header.beam.minor
        restored = per_beam and elliptical and header.instrument != "dish"
        return "grid" if restored and grid.holds_its_reference else None
    if header.instrument is not None:
        return "grid" if header.instrument == "interferometer" else "sky"
    # A phase centre may lie off a cut-out, but a pole that does is the origin of a survey's grid.
    surveyed = abs(grid.reference_latitude_deg) == 90 and not grid.holds_its_reference
    return "sky" if surveyed else "grid"


def _choice(settings: MapSettings, key: str) -> BeamChoice:
    beam = settings.beam
    assert beam is not None
    path = beam.transfer or beam.profile
    assert path is not None
    return BeamChoice(path, beam.hdu, beam.column, settings.frequency, f"{key}.beam")
