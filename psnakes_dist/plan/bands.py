"""From the settings of a map to a band: its file, beam, unit, mask and depth."""

import math
from collections.abc import Sequence
from dataclasses import replace

from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA, Beam
from psnakes_dist.plan.beams import beam_and_filter, with_beam_fixed
from psnakes_dist.plan.header_values import with_header
from psnakes_dist.settings.maps import DEPTH_KEYS, MapFile, MapSettings
from psnakes_dist.settings.quantities import split_quantity
from psnakes_dist.sky.band import Band, Depth, Mask
from psnakes_dist.sky.healpix import HealpixMap
from psnakes_dist.sky.pixels import MapChoice, SkyMap
from psnakes_dist.sky.reading.bandpass_file import read_bandpass
from psnakes_dist.sky.reading.map_file import open_map
from psnakes_dist.sky.units import MapUnit, parse_unit, settle_kelvin
from psnakes_dist.sky.wcs_image import WcsImage


def open_file(
    file: MapFile, key: str, default_frame: str = "galactic", beside: SkyMap | None = None
) -> SkyMap:
    return open_map(
        MapChoice(
            file.path, file.field, file.hdu, file.frame, file.ordering, key, default_frame, beside
        )
    )


def open_band(settings: MapSettings, key: str) -> tuple[Band, MapSettings, list[str]]:
    """The band, its settings with what the header adds to them, and the assumptions made."""
    sky_map = open_file(settings, key)
    notes = list(sky_map.header.assumptions)
    settings = with_header(settings, sky_map, notes)
    sky_map = with_beam_fixed(sky_map, settings, key, notes)
    bandpass = None
    if (given := settings.bandpass) is not None:
        bandpass = read_bandpass(
            given.path, given.index, given.response != "intensity", settings.frequency
        )
        if settings.frequency is None:
            settings = settings.model_copy(update={"frequency": float(f"{bandpass.centre:.4g}")})
            notes.append(f"The frequency is the bandpass's centre, {settings.frequency:g} GHz.")
    frequency = None if settings.frequency is None else settings.frequency * 1e9
    unit = settle_kelvin(
        parse_unit(settings.unit or ""), frequency, isinstance(sky_map, HealpixMap)
    )
    given_beam, map_filter = beam_and_filter(settings, key, math.sqrt(sky_map.pixel_area), notes)
    beam, position_variance = _with_pixel(given_beam, sky_map, settings.pixel_window, notes)
    intensity = unit.millijansky_per_sr(
        frequency, max(given_beam.area(), sky_map.pixel_area), sky_map.pixel_area, bandpass
    )
    notes += _unit_notes(unit, sky_map, intensity)

    masks = {
        name: _open_companion(getattr(settings, name), f"{key}.{name}", sky_map, notes)
        for name in settings.given("mask", "footprint", "flag_mask")
    }
    band = Band(
        map=sky_map,
        beam=beam,
        unit=unit,
        frequency_hz=frequency,
        intensity=intensity,
        masks={name: Mask(masks[name]) for name in ("mask", "footprint") if name in masks},
        flag_mask=masks.get("flag_mask"),
        depth=_depth(settings, key, sky_map, notes),
        filter=map_filter,
        bandpass=bandpass,
        given_sigma=given_beam.sigma,
        position_variance=position_variance,
    )
    return band, settings, [f"{settings.path.name}: {note}" for note in notes]


def with_masks_shared(bands: Sequence[Band], maps: Sequence[MapSettings]) -> tuple[Band, ...]:
    """Each band with the others' masks too, or the search would go on there without those."""
    shared = []
    for band, own in zip(bands, maps, strict=True):
        masks = {
            f"maps.{at}.mask": Mask(other.masks["mask"].map, other.map)
            for at, (other, entry) in enumerate(zip(bands, maps, strict=True))
            if entry.mask not in (None, own.mask)
        }
        shared.append(replace(band, masks={**band.masks, **masks}))
    return tuple(shared)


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
    intensity = unit.millijansky_per_sr(
        band.frequency_hz, beam_area, band.map.pixel_area, band.bandpass
    )
    if intensity is None or band.intensity is None:
        raise InputError(
            f"{name}: {amount} cannot be put in the map's unit ({own.text or 'none'}). "
            "Give it in that unit, or give --unit and --frequency."
        )
    return number * intensity / band.intensity


def is_flux(amount: str) -> bool:
    return split_quantity(amount)[1].lower().endswith("jy")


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
    companion = open_file(file, key, sky_map.frame, sky_map)
    notes += [f"{key.rpartition('.')[2]}: {note}" for note in companion.header.assumptions]
    return companion


def _depth(settings: MapSettings, key: str, sky_map: SkyMap, notes: list[str]) -> Depth | None:
    for name in settings.given(*DEPTH_KEYS):
        companion = _open_companion(getattr(settings, name), f"{key}.{name}", sky_map, notes)
        return Depth(companion, DEPTH_KEYS[name], masks=True)
    if (own := sky_map.header.depth) is None:
        return None
    assert isinstance(sky_map, HealpixMap | WcsImage)
    part = "column" if isinstance(sky_map, HealpixMap) else "extension"
    notes.append(f"The {part} {own.name} gives the pattern of depth.")
    return Depth(replace(sky_map, column=own.column), own.power, masks=False)
