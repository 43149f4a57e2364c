"""From the settings of a map to a band: its file, beam, unit, mask and depth."""

import math
from dataclasses import replace

import numpy as np

from psnakes_dist.detection.patch.optics import TRUSTED_FILTER
from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA, Beam, GaussianBeam
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.settings.loading import validate
from psnakes_dist.settings.maps import MapFile, MapSettings
from psnakes_dist.settings.quantities import ANGLES, split_quantity
from psnakes_dist.sky import beam_files
from psnakes_dist.sky.band import Band, Depth
from psnakes_dist.sky.frames import ARCMIN
from psnakes_dist.sky.healpix import HealpixMap
from psnakes_dist.sky.map_file import open_map
from psnakes_dist.sky.pixels import MapChoice, SkyMap
from psnakes_dist.sky.units import MapUnit, parse_unit, settle_kelvin

# Columns beside a map that give its depth, and whether each is an inverse variance.
DEPTH_COLUMNS = {"II_COV": False, "VARIANCE": False, "HITS": True, "N_OBS": True, "IVAR": True}


def open_file(file: MapFile, key: str, default_frame: str = "galactic") -> SkyMap:
    return open_map(
        MapChoice(file.path, file.field, file.hdu, file.frame, file.ordering, key, default_frame)
    )


def open_band(settings: MapSettings, key: str) -> tuple[Band, MapSettings, list[str]]:
    """The band, its settings with what the header adds to them, and the assumptions made."""
    sky_map = open_file(settings, key)
    notes = list(sky_map.header.assumptions)
    settings = _with_header(settings, sky_map)
    frequency = None if settings.frequency is None else settings.frequency * 1e9
    unit = settle_kelvin(
        parse_unit(settings.unit or ""), frequency, isinstance(sky_map, HealpixMap)
    )
    given_beam, map_filter = _beam_and_filter(settings, notes)
    beam, position_variance = _with_pixel(given_beam, sky_map, settings.pixel_window, notes)
    intensity = unit.millijansky_per_sr(
        frequency, max(given_beam.area(), sky_map.pixel_area), sky_map.pixel_area
    )
    notes += _unit_notes(unit, sky_map, intensity)

    mask = None
    if settings.mask is not None:
        mask = _open_companion(settings.mask, f"{key}.mask", sky_map, notes)
    depth = _depth(settings, key, sky_map, notes)
    band = Band(
        sky_map,
        beam,
        unit,
        frequency,
        intensity,
        mask,
        depth,
        map_filter,
        given_beam.sigma,
        position_variance,
    )
    return band, settings, [f"{settings.path.name}: {note}" for note in notes]


def in_map_unit(amount: str, band: Band, name: str) -> float:
    """An amplitude in the band's unit. A flux is taken as that of a point source."""
    from astropy import units as u

    number, text = split_quantity(amount)
    unit, own = parse_unit(text), band.unit
    if not text or text == own.text:
        return number
    temperatures = ("cmb", "rj", "kelvin")
    if unit.symbol and (
        unit.kind == own.kind != "other" or (unit.kind == "kelvin" and own.kind in temperatures)
    ):
        return number * float(u.Unit(unit.symbol).to(own.symbol))
    beam_area = max(band.beam.area(), band.map.pixel_area)
    if is_flux(amount):
        unit = parse_unit(f"{text}/beam")
    intensity = unit.millijansky_per_sr(band.frequency_hz, beam_area, band.map.pixel_area)
    if intensity is None or band.intensity is None:
        raise InputError(
            f"{name}: {amount} cannot be put in the map's unit ({own.text or 'none'}). "
            "Give it in that unit, or give --unit and --frequency."
        )
    return number * intensity / band.intensity


def is_flux(amount: str) -> bool:
    return split_quantity(amount)[1].lower().endswith("jy")


def _with_header(settings: MapSettings, sky_map: SkyMap) -> MapSettings:
    header, given = sky_map.header, settings.model_dump(mode="json", exclude_none=True)
    found: dict[str, object] = {"unit": header.unit or None}
    if isinstance(sky_map, HealpixMap):
        found["frame"] = sky_map.frame
    if header.frequency_hz is not None and header.frequency_hz > 0:
        found["frequency"] = f"{header.frequency_hz} Hz"
    if header.beam_deg is not None and not settings.given("fwhm", "beam"):
        major, minor, angle = (f"{value} deg" for value in header.beam_deg)
        found |= (
            {"fwhm": major}
            if major == minor
            else {"beam": {"major": major, "minor": minor, "angle": angle}}
        )
    return validate(MapSettings, found | given)


def _beam_and_filter(settings: MapSettings, notes: list[str]) -> tuple[Beam, MapFilter | None]:
    given, found = settings.filter, None
    beam: Beam
    if settings.beam and settings.beam.transfer and settings.beam.filtered:
        if given and given.transfer:
            raise InputError(
                "With beam.filtered the b_ell has the filter in it. Drop filter.transfer."
            )
        beam, found = beam_files.read_filtered_transfer(settings.beam.transfer)
    else:
        beam = _beam(settings, notes)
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


def _beam(settings: MapSettings, notes: list[str]) -> Beam:
    beam, to_sigma = settings.beam, ARCMIN / FWHM_PER_SIGMA
    if settings.fwhm is not None:
        return GaussianBeam(settings.fwhm * to_sigma, settings.fwhm * to_sigma)
    if beam is None:
        raise InputError(
            f"No beam was given, and the header of {settings.path.name} has none. "
            "Give --fwhm, like --fwhm 7.22arcmin."
        )
    if beam.transfer is not None:
        return beam_files.read_transfer(beam.transfer, notes)
    if beam.profile is not None and beam.unit is not None:
        return beam_files.read_profile(beam.profile, ANGLES[beam.unit] * ARCMIN)
    assert beam.major is not None and beam.minor is not None and beam.angle is not None
    angle = math.radians(beam.angle + 90 * (beam.major < beam.minor))
    return GaussianBeam(
        max(beam.major, beam.minor) * to_sigma, min(beam.major, beam.minor) * to_sigma, angle
    )


def _with_pixel(beam: Beam, sky_map: SkyMap, window: bool, notes: list[str]) -> tuple[Beam, float]:
    """The beam as it stands in the map, and the variance of position that the pixels add.

    Binning adds the pixel's second moment. As the beam shrinks below the pixel, that passes from
    the source's width into the error of its position.
    """
    narrow = FWHM_PER_SIGMA * beam.sigma < 0.75 * math.sqrt(sky_map.pixel_area)
    if not (window or narrow):
        return beam, 0.0
    if narrow:
        notes.append("The beam is narrower than a pixel, so the pixels set the sources' shape.")
    moment = sky_map.pixel_variance()
    lost = math.exp(-4 * math.pi**2 * beam.sigma**2 / sky_map.pixel_area)
    return beam.blurred(moment * (1 - lost)), moment * lost


def _unit_notes(unit: MapUnit, sky_map: SkyMap, intensity: float | None) -> list[str]:
    notes = [unit.assumption] if unit.assumption else []
    stated = parse_unit(sky_map.header.unit)
    if stated.symbol and (stated.symbol != unit.symbol or stated.kind not in (unit.kind, "kelvin")):
        notes.append(f"The given unit {unit.text} replaces the header's {stated.text}.")
    if intensity is None and unit.kind in ("cmb", "rj", "kelvin"):
        notes.append("Without a frequency there are no fluxes. Give --frequency to get them.")
    elif intensity is None and unit.kind != "compton_y":
        cause = (
            f"The unit {unit.text!r} is not a brightness" if unit.text else "The map has no unit"
        )
        notes.append(f"{cause}, so there are no fluxes. Give --unit to get them.")
    return notes


def _open_companion(file: MapFile, key: str, sky_map: SkyMap, notes: list[str]) -> SkyMap:
    companion = open_file(file, key, sky_map.frame)
    notes += [f"{key.rpartition('.')[2]}: {note}" for note in companion.header.assumptions]
    return companion


def _depth(settings: MapSettings, key: str, sky_map: SkyMap, notes: list[str]) -> Depth | None:
    for name in settings.given("variance", "inverse_variance", "hits"):
        companion = _open_companion(getattr(settings, name), f"{key}.{name}", sky_map, notes)
        return Depth(companion, inverse=name != "variance")
    if isinstance(sky_map, HealpixMap):
        for name in DEPTH_COLUMNS:
            if name in sky_map.header.fields:
                column = open_file(settings.model_copy(update={"field": name}), key).column
                if column != sky_map.column:
                    notes.append(f"The column {name} gives the pattern of depth.")
                    return Depth(replace(sky_map, column=column), DEPTH_COLUMNS[name], name)
    return None
