"""`psnakes mask`: holes around sources, on any map's pixels."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.plan.products.holes import Holes
from psnakes_dist.plan.products.other_map import OtherMap
from psnakes_dist.products.listed_sources import Listed
from psnakes_dist.sky.geometry.frames import ARCMIN, chord, directions_of, separation
from psnakes_dist.sky.maps.pieces import Values, pieces_of, within_reach, write_map


def _radii(holes: Holes, sources: Listed) -> np.ndarray:
    if holes.grow_from is None:
        return np.full(len(sources.table), holes.radius)
    flux = sources.column("flux", "mJy")
    if flux is None or (len(flux) and np.isnan(flux).all()):
        raise InputError("The sources have no fluxes.", "Leave out {}.", Setting("grow_from"))
    return holes.radius * np.fmax(np.abs(flux) / holes.grow_from, 1) ** holes.growth


def write_mask(sources: Listed, other: OtherMap, holes: Holes, out: Path) -> float:
    """1 where data are kept, and 0 in the holes. Returns the share of the map's area that is lost.

    A pixel is in a hole if its centre is, or if it holds the source.
    """
    sky_map, vectors = other.pixels(sources.origin_for(other)), directions_of(sources.table)
    radii, edge = _radii(holes, sources) * ARCMIN, holes.apodise * ARCMIN
    centres, own_pixels, areas = KDTree(vectors), sky_map.index_at(vectors), np.zeros(2)

    def values() -> Values:
        for index, directions, area in pieces_of(sky_map):
            kept = 1.0 - np.isin(index, own_pixels)
            for source, hit in within_reach(centres, chord(radii + edge), directions):
                beyond = (separation(directions[hit], vectors[source]) - radii[source]) / (
                    edge or np.inf
                )
                kept[hit] = np.minimum(kept[hit], np.sin(np.pi / 2 * beyond.clip(0, 1)) ** 2)
            areas[:] += area @ (1 - kept), area.sum()
            yield index, kept

    write_map(sky_map, out, "", values())
    return float(areas[0] / areas[1])
