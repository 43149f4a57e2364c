"""From the settings of a map to a band: its file, beam, unit, mask and depth."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from psnakes_dist.errors import InputError, Message, Note, Setting, about, map_setting
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.beams import FWHM_PER_SIGMA, Beam
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.maps.beams import given_beam, with_beam_fixed, with_beam_resolved
from psnakes_dist.plan.maps.header_values import with_header
from psnakes_dist.settings.maps import DEPTH_KEYS, MapFile, MapSettings
from psnakes_dist.settings.quantities import split_quantity
from psnakes_dist.sky.band import Band, Mask
from psnakes_dist.sky.maps.healpix import HealpixMap
from psnakes_dist.sky.maps.missing import Depth
from psnakes_dist.sky.maps.pixels import MapChoice, SkyMap
from psnakes_dist.sky.maps.wcs_image import WcsImage
from psnakes_dist.sky.prefiltered import filter_of
from psnakes_dist.sky.reading.bandpass_file import read_bandpass, response_in_heading
from psnakes_dist.sky.reading.map_file import open_map
from psnakes_dist.sky.units import MapUnit, parse_unit, settle_kelvin

SAME_FLUX = 0.005  # a share of a flux that is not worth a question
SHOWS_BEAM = 1.2  # pixels to the FWHM; with fewer, a source's shape depends on where it falls


def open_file(file: MapFile, key: str, beside: SkyMap | None = None) -> SkyMap:
    """The map at `key` in the settings. `beside` is the one whose mask or depth it gives."""
    return open_map(
        MapChoice(file.path, file.field, file.hdu, file.frame, file.ordering, key, beside)
    )


def open_band(
    settings: MapSettings, key: str, learnt: LearntBeam | None = None
) -> tuple[Band, MapSettings, list[Note]]:
    """The band, its settings with what the header adds to them, and the assumptions made."""
    sky_map = open_file(settings, key)
    notes = list(sky_map.header.assumptions)
    if settings.rho:
        sky_map, settings = _as_fluxes(sky_map, settings, key)
    settings = with_beam_resolved(with_header(settings, sky_map, key, notes))
    sky_map = with_beam_fixed(sky_map, settings, key, notes)
    bandpass, settings = _bandpass(settings, key, notes)
    frequency = None if settings.frequency is None else settings.frequency * 1e9
    unit = settle_kelvin(parse_unit(settings.unit or ""), frequency, sky_map.header.mission, key)
    given = given_beam(settings, key, sky_map, notes)
    beam, position_variance = _with_pixel(given.beam, sky_map, bool(settings.pixel_window), notes)
    beam = beam.blurred(beam.sigma**2) if settings.rho else beam
    beam_area = given.restoring_area or max(given.beam.area(), sky_map.pixel_area)
    beam_area = beam.area() if settings.rho else beam_area
    intensity = unit.millijansky_per_sr(frequency, beam_area, sky_map.pixel_area, bandpass)
    notes += _unit_notes(unit, sky_map, intensity, key)

    masks = {
        name: open_companion(getattr(settings, name), f"{key}.{name}", sky_map, notes)
        for name in settings.given("mask", "footprint", "flag_mask")
    }
    if meaning := _meaning_of_own_mask(settings, sky_map, masks.values(), key):
        settings = settings.model_copy(update={"own_mask": meaning})
        masks |= _own_mask(sky_map, meaning, notes)
    band = Band(
        map=sky_map,
        beam=beam,
        unit=unit,
        frequency_hz=frequency,
        intensity=intensity,
        masks={name: Mask(mask) for name, mask in masks.items() if name != "flag_mask"},
        flag_mask=masks.get("flag_mask"),
        depth=_depth(settings, key, sky_map, notes),
        filter=given.filter,
        bandpass=bandpass,
        given_sigma=given.beam.sigma,
        drifts=given.drifts,
        restoring_area=given.restoring_area,
        fits_beam=settings.fit_beam
        and FWHM_PER_SIGMA * given.beam.sigma > SHOWS_BEAM * math.sqrt(sky_map.pixel_area),
        position_variance=position_variance,
    )
    if settings.rho:
        band = replace(band, is_weighted=True, fits_beam=False)
        band = replace(band, filter=filter_of(band))
    band = band.with_learnt(learnt) if learnt else band
    return band, settings, [about(settings.path.name, note) for note in notes]


def _as_fluxes(sky_map: SkyMap, settings: MapSettings, key: str) -> tuple[SkyMap, MapSettings]:
    """ρ / κ is a flux at each place, whatever unit the header of ρ gives."""
    assert isinstance(sky_map, HealpixMap | WcsImage)
    unit = settings.unit or "mJy"
    if parse_unit(unit := f"{unit.removesuffix('/beam')}/beam").kind != "per_beam":
        raise InputError("rho / kappa is a flux.", "Give {}, or Jy.", Setting(f"{key}.unit", "mJy"))
    header = replace(sky_map.header, unit="")
    return replace(sky_map, header=header), settings.model_copy(update={"unit": unit})


def _bandpass(
    settings: MapSettings, key: str, notes: list[Note]
) -> tuple[Bandpass | None, MapSettings]:
    """Any bandpass, and the settings with what its file adds to them."""
    if (given := settings.bandpass) is None:
        return None, settings
    readings = {
        kind: read_bandpass(given.path, given.index, kind != "intensity", settings.frequency)
        for kind in ("intensity", "rayleigh_jeans")
        if given.response in (None, kind)
    }
    response = given.response or response_in_heading(given.path)
    # A flux moves by the shift of the band's centre, times a spectral index of up to 4.
    if not response and 4 * np.ptp(np.log([one.centre for one in readings.values()])) > SAME_FLUX:
        raise InputError(
            f"{given.path} does not say whether its response is to intensity or to a "
            "Rayleigh-Jeans source, which changes the fluxes.",
            "Give {}, or rayleigh_jeans.",
            Setting(f"{key}.bandpass.response", "intensity"),
        )
    if response and not given.response:
        notes.append(f"The bandpass's response is to {response}, as its heading says.")
    bandpass = readings[response := response or "intensity"]
    changes: dict[str, object] = {"bandpass": given.model_copy(update={"response": response})}
    if settings.frequency is None:
        changes["frequency"] = float(f"{bandpass.centre:.4g}")
        notes.append(f"The frequency is the bandpass's centre, {bandpass.centre:.4g} GHz.")
    return bandpass, settings.model_copy(update=changes)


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
            f"{name}: {amount} cannot be put in the map's unit ({own.text or 'none'}).",
            "Give it in that unit, or give the map's {} and {}.",
            Setting("unit"),
            Setting("frequency"),
        )
    return number * intensity / band.intensity


def is_flux(amount: str) -> bool:
    """Whether an amount like "50 mJy" is a flux density, and not a peak."""
    return split_quantity(amount)[1].lower().endswith("jy")


def _with_pixel(beam: Beam, sky_map: SkyMap, window: bool, notes: list[Note]) -> tuple[Beam, float]:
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


def _unit_notes(unit: MapUnit, sky_map: SkyMap, intensity: float | None, key: str) -> list[Note]:
    notes = [unit.assumption] if unit.assumption else []
    stated = parse_unit(sky_map.header.unit)
    if stated.symbol and (stated.symbol != unit.symbol or stated.kind not in (unit.kind, "kelvin")):
        notes.append(f"The given unit {unit.text} replaces the header's {stated.text}.")
    if intensity is None and unit.kind != "compton_y":
        cause, needed = "The map has no unit", "unit"
        if unit.kind in ("cmb", "rj", "kelvin"):
            cause, needed = "The map has no frequency", "frequency"
        elif unit.text:
            cause = f"The unit {unit.text!r} is not a brightness"
        notes.append(
            Message(
                f"{cause}, so there are no fluxes.",
                "Give {} to get them.",
                map_setting(key, needed),
            )
        )
    return notes


def open_companion(file: MapFile, key: str, sky_map: SkyMap, notes: list[Note]) -> SkyMap:
    """A map that goes with another, such as its mask. What is assumed is added to `notes`."""
    companion = open_file(file, key, sky_map)
    notes += [about(key.rpartition(".")[2], note) for note in companion.header.assumptions]
    return companion


def _meaning_of_own_mask(
    settings: MapSettings, sky_map: SkyMap, given: Iterable[SkyMap], key: str
) -> str | None:
    """CCDData marks bad pixels with 1. Other programs mark good ones, or use bits as flags."""
    if (own := sky_map.header.mask) is None or settings.own_mask:
        return own and settings.own_mask
    if any(mask.column == own.column for mask in given):
        return "ignore"
    marks = np.nan_to_num(own.column.sample(1 << 16)[np.abs(sky_map.column.sample(1 << 16)) > 0])
    if len(marks) and (marks == 1).all() and not own.from_ccddata:
        return "good"
    if np.isin(marks, (0, 1)).all() and (own.from_ccddata or 2 * marks.sum() <= len(marks)):
        return "bad"
    raise InputError(
        f"The extension MASK of {settings.path} marks {np.mean(marks != 0):.0%} of the pixels, "
        f"with values up to {marks.max():g}, and does not say whether those are the bad ones.",
        "Give {}, or good, or ignore.",
        Setting(f"{key}.own_mask", "bad"),
    )


def _own_mask(sky_map: SkyMap, meaning: str, notes: list[Note]) -> dict[str, SkyMap]:
    assert isinstance(sky_map, WcsImage) and sky_map.header.mask is not None
    if meaning == "ignore":
        return {}
    notes.append(f"The extension MASK marks the {meaning} pixels.")
    column = sky_map.header.mask.column
    if meaning == "bad":  # 1 − the value, which is above 0.5 only for a 0
        column = replace(column, scale=-column.scale, zero=1 - column.zero)
    return {"own_mask": replace(sky_map, column=column)}


def _depth(settings: MapSettings, key: str, sky_map: SkyMap, notes: list[Note]) -> Depth | None:
    for name in settings.given(*DEPTH_KEYS, "kappa"):
        companion = open_companion(getattr(settings, name), f"{key}.{name}", sky_map, notes)
        return Depth.of(companion, DEPTH_KEYS.get(name, -1))
    if (own := sky_map.header.depth) is None:
        return None
    assert isinstance(sky_map, HealpixMap | WcsImage)
    part = "column" if isinstance(sky_map, HealpixMap) else "extension"
    notes.append(f"The {part} {own.name} gives the pattern of depth.")
    return Depth.of(replace(sky_map, column=own.column), own.power)
