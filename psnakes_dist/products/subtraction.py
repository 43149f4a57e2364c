"""`psnakes subtract`: any map, less the sources of a run or a table."""

import math
import re
from functools import partial

import numpy as np

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.shapes import spreads_of_axes
from psnakes_dist.errors import InputError, Note, Setting, map_setting
from psnakes_dist.model.sz_profiles import GnfwTemplate
from psnakes_dist.model.templates import GAUSSIAN, expand
from psnakes_dist.plan.products.other_map import KEY, SAME_BAND, Origin, OtherMap, per_compton_y
from psnakes_dist.products.listed_sources import Listed
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.maps.pieces import FileLike
from psnakes_dist.sky.painting import Painter, as_round
from psnakes_dist.survey.maps.painters import painter_in, rows_painter
from psnakes_dist.survey.maps.values import model_in
from psnakes_dist.survey.maps.writing import NewMap

BAND_COLUMN = re.compile(r"flux_(\d+(?:p\d+)?)(?:_\d+)?")


def subtract(
    sources: Listed, other: OtherMap, index: float | None = None
) -> tuple[NewMap, list[Note]]:
    """The map less the sources, and what was assumed.

    Args:
        index: Fluxes go as frequency to this power, away from those at which they were measured.
    """
    origin = sources.origin_for(other)
    band, notes = other.band(origin)
    fluxes = _fluxes(sources, band, origin, index)
    if lacking := np.count_nonzero(np.isnan(fluxes)):
        notes.append(f"Rows that have no flux, and are left in the map: {lacking:,}.")
    if "variable_probability" in sources.table.colnames and "flags" in sources.table.colnames:
        is_transient = np.array(sources.table["flags"]) & Flag.TRANSIENT > 0
        fluxes[is_transient] = 0  # its flux is one epoch's
        if is_transient.any():
            notes.append(
                f"Rows that are TRANSIENT, and are left in the map: {is_transient.sum():,}."
            )
    painter = _painter(sources, band, np.nan_to_num(fluxes))
    return NewMap(FileLike.of(band.map, band.unit.text), partial(_less, band, painter)), notes


def _less(band: Band, painter: Painter, pixels: range) -> np.ndarray:
    data = band.map.column.read(np.arange(pixels.start, pixels.stop))
    return data - model_in(band, painter, pixels)


def _fluxes(sources: Listed, band: Band, origin: Origin | None, index: float | None) -> np.ndarray:
    """In the map's unit times steradians."""
    if (total := _compton_y(sources)) is not None:
        return total * ARCMIN**2 * per_compton_y(band, origin)
    flux = sources.column("flux", "mJy")
    has_fluxes = bool(_band_columns(sources)) or (flux is not None and not np.isnan(flux).all())
    if band.intensity is not None and (has_fluxes or not len(sources.table)):
        return _millijansky(sources, band, origin, index) / band.intensity
    # Without fluxes, both are taken to be in one unit.
    if sources.store and sources.rows is not None:
        if (
            sources.store.manifest.intensity is None
            and sources.store.manifest.unit == band.unit.symbol
        ):
            return sources.store.manifest.sign * sources.rows["flux"]
    elif not has_fluxes and (peaks := sources.column("amplitude", "")) is not None:
        return peaks * max(band.beam.area(), band.map.pixel_area)
    if not has_fluxes:
        raise InputError(
            "The sources have no fluxes.",
            "Name their column flux, or give {}.",
            Setting("columns", {"flux": "NAME"}),
        )
    raise InputError(
        f"Fluxes cannot be put in the unit of {band.name}.",
        "Give its {} and {}.",
        map_setting(KEY, "unit"),
        map_setting(KEY, "frequency"),
    )


def _compton_y(sources: Listed) -> np.ndarray | None:
    """The total of each cluster in arcmin², if that is what they are."""
    if sources.store is None and "radius" not in sources.table.colnames:
        return None
    return sources.column("Y" if sources.store else "Y5R500", "arcmin2")


def _band_columns(sources: Listed) -> dict[str, float]:
    """The frequency in GHz of each column like flux_150."""
    found = filter(None, map(BAND_COLUMN.fullmatch, sources.table.colnames))
    return {own[0]: ghz for own in found if (ghz := float(own[1].replace("p", "."))) > 0}


def _millijansky(
    sources: Listed, band: Band, origin: Origin | None, index: float | None
) -> np.ndarray:
    """Each row's in the nearest band that has one, carried to the map's frequency."""
    ghz = band.frequency_hz and band.frequency_hz / 1e9
    if not (columns := _band_columns(sources)):
        columns = {"flux": (ghz and origin and origin.first_ghz) or ghz or 1.0}
    elif ghz is None:
        raise InputError(
            "The sources have fluxes in several bands.",
            "Give the map's {}.",
            map_setting(KEY, "frequency"),
        )
    steps = {name: math.log((ghz or own) / own) for name, own in columns.items()}
    slopes = sources.column("spectral_index", "") if index is None else np.array(index)
    if slopes is None and min(map(abs, steps.values())) > SAME_BAND:
        raise InputError(
            f"The sources have no flux at {ghz:g} GHz, and no spectrum.",
            "Give their spectral index, like {}.",
            Setting("index", -0.7),
        )
    fluxes = np.full(len(sources.table), np.nan)
    for name in sorted(steps, key=lambda name: abs(steps[name])):
        step = steps[name] * (abs(steps[name]) > SAME_BAND)
        if (own := sources.column(name, "mJy")) is not None:
            carried = own * np.exp(step * np.nan_to_num(0.0 if slopes is None else slopes))
            fluxes = np.where(np.isnan(fluxes), carried, fluxes)
    return fluxes


def _painter(sources: Listed, band: Band, fluxes: np.ndarray) -> Painter:
    if (store := sources.store) and sources.rows is not None:
        beam_sigma = store.manifest.beam_pixels * store.grid.pixel
        return rows_painter(sources.rows, fluxes, store.recipe, beam_sigma, band)
    vectors, none = directions_of(sources.table), np.zeros(len(fluxes))

    def sizes(name: str, unit: str) -> np.ndarray:
        return np.nan_to_num(none if (own := sources.column(name, unit)) is None else own)

    if _compton_y(sources) is not None:
        squared = (sizes("radius", "arcmin") * ARCMIN) ** 2
        return painter_in(band, expand(GnfwTemplate()), vectors, fluxes, squared)
    major = sizes("major", "arcmin")
    minor = sizes("minor", "arcmin") if "minor" in sources.table.colnames else major
    spreads = spreads_of_axes(major, minor, sizes("angle", "deg"))
    return painter_in(band, GAUSSIAN, *as_round(vectors, fluxes, spreads, band.beam.narrowest))
