"""The tiles that cover all the maps of a run."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psnakes_dist.errors import Note
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.grid_tiling import GridTiling
from psnakes_dist.sky.geometry.tiling import Tiling, tile_sphere
from psnakes_dist.sky.maps.pixels import SkyMap

SAMPLE = 100_000  # pixels of each map
OVERHANG = 0.002  # of a map's pixels may lie beyond the tiles of another


def tiles_over(
    bands: Sequence[Band], core: float, notes: list[Note]
) -> tuple[Tiling | GridTiling, np.ndarray]:
    """Those of the first map whose tiling holds all the others; or else the sphere's.

    Patches lie in a map's own plane only if every beam is fixed on a grid.
    """
    flat, maps = [band.name for band in bands if band.flat_image], list[SkyMap]()
    mixed = 0 < len(flat) < len(bands)
    if mixed:
        notes.append(f"{', '.join(flat)}: Each patch takes the beam as it is at its own centre.")
    for band in bands:
        own = replace(band.flat_image, flat=False) if mixed and band.flat_image else band.map
        if not any(own.same_pixels(other) for other in maps):
            maps.append(own)
    if len(maps) == 1:
        return maps[0].tile(core)
    for own in maps:
        tiling, tiles = own.tile(core)
        if all(np.mean(tiling.owner(_some_places(other)) < 0) <= OVERHANG for other in maps):
            break
    else:
        tiling, tiles = tile_sphere(core, maps[0].to_icrs), np.zeros(0, int)
    for other in maps:
        tiles = np.union1d(tiles, tiling.owner(_some_places(other)))
    return tiling, tiles[tiles >= 0]


def _some_places(sky_map: SkyMap) -> np.ndarray:
    index = np.unique(np.random.default_rng(0).integers(len(sky_map.column), size=SAMPLE))
    vectors = sky_map.directions_at(index)
    return vectors[np.isfinite(vectors).all(axis=-1)]
