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
from psnakes_dist.sky.reading.beam_tables import BeamChoice
from psnakes_dist.sky.units import parse_unit


def beam_and_filter(
    settings: MapSettings, key: str, pixel: float, notes: list[Note]
) -> tuple[Beam, MapFilter | None]:
    """`pixel` is the map's, which shows up a file that is not what it is given as."""
    given, found = settings.filter, None
    beam: Beam
    if settings.beam and settings.beam.transfer and settings.beam.filtered:
        if given and given.transfer:
            raise InputError(
                "With beam.filtered the b_ell has the filter in it. Drop filter.transfer."
            )
        beam, found = beam_files.read_filtered_transfer(_choice(settings, key), notes)
    else:
        beam = _beam(settings, key, pixel, notes)
    if given is None:
        return beam, found
    found = beam_files.read_filter(given.transfer) if given.transfer else found or MapFilter()
    ell, lx, ly = ((cut or 0.0) / (2 * math.pi) for cut in (given.ell, given.lx, given.ly))
    found = replace(found, round_cut=ell, x_cut=lx, y_cut=ly)
    eta = np.linspace(0, 0.35 / beam.sigma, 200)  # out to where the beam is about 10%
    if not (found.round_part(eta)[eta > max(ell, lx, ly) * math.sqrt(2)] > TRUSTED_FILTER).any():
        raise InputError(
            f"The filter of {settings.path.name} leaves nothing of a source, whose power lies "
            f"below ell = {2 * math.pi * eta[-1]:.0f}. Check the filter and the beam."
        )
    return beam, found


def _beam(settings: MapSettings, key: str, pixel: float, notes: list[Note]) -> Beam:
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
