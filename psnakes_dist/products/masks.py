"""`psnakes mask`: holes around sources, on any map's pixels."""

from functools import partial

import numpy as np

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.plan.products.holes import Holes
from psnakes_dist.plan.products.other_map import OtherMap
from psnakes_dist.products.listed_sources import Listed
from psnakes_dist.sky.geometry.frames import ARCMIN, chord, directions_of, separation
from psnakes_dist.sky.maps.pieces import FileLike, on_sky, within_reach
from psnakes_dist.sky.maps.pixels import SkyMap
from psnakes_dist.survey.maps.writing import NewMap

SAMPLED = 50_000  # pixels of each piece


def _radii(holes: Holes, sources: Listed) -> np.ndarray:
    if holes.grow_from is None:
        return np.full(len(sources.table), holes.radius)
    flux = sources.column("flux", "mJy")
    if flux is None or (len(flux) and np.isnan(flux).all()):
        raise InputError("The sources have no fluxes.", "Leave out {}.", Setting("grow_from"))
    return holes.radius * np.fmax(np.abs(flux) / holes.grow_from, 1) ** holes.growth


def mask(sources: Listed, other: OtherMap, holes: Holes) -> NewMap:
    """1 where data are kept, and 0 in the holes. Its tally is the area that is lost, and all.

    A pixel is in a hole if its centre is, or if it holds the source.
    """
    sky_map, vectors = other.pixels(sources.origin_for(other)), directions_of(sources.table)
    radii, edge = _radii(holes, sources) * ARCMIN, holes.apodise * ARCMIN
    values = partial(_kept, sky_map, vectors, sky_map.index_at(vectors), radii, edge)
    return NewMap(FileLike.of(sky_map, ""), values, partial(_areas, sky_map))


def _kept(
    sky_map: SkyMap,
    centres: np.ndarray,
    own_pixels: np.ndarray,
    radii: np.ndarray,
    edge: float,
    pixels: range,
) -> np.ndarray:
    values = np.full(len(pixels), np.nan)
    for index, directions in on_sky(sky_map, pixels):
        kept = 1.0 - np.isin(index, own_pixels)
        for source, hit in within_reach(centres, chord(radii + edge), directions):
            apart = separation(directions[hit], centres[source])
            beyond = (apart - radii[source]) / (edge or np.inf)
            kept[hit] = np.minimum(kept[hit], np.sin(np.pi / 2 * beyond.clip(0, 1)) ** 2)
        values[index - pixels.start] = kept
    return values


def _areas(sky_map: SkyMap, pixels: range, kept: np.ndarray) -> np.ndarray:
    """The whole is taken from a sample of the pixels."""
    lost, placed = np.flatnonzero(kept < 1), np.flatnonzero(~np.isnan(kept))
    sample = sky_map.areas_at(pixels.start + placed[:: 1 + len(placed) // SAMPLED])
    whole = len(placed) * sample.sum() / max(len(sample), 1)
    return np.array([sky_map.areas_at(pixels.start + lost) @ (1 - kept[lost]), whole])
