"""The patches of a run, on the sphere."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psnakes_dist.sky.geometry.grid_tiling import GridTiling
from psnakes_dist.sky.geometry.projection import Grid, Plane
from psnakes_dist.sky.geometry.tiling import Tiling


@dataclass(frozen=True)
class Layout:
    """The patches of a run. Patch i is the tile tiles[i]."""

    grid: Grid
    border: int
    tiling: Tiling | GridTiling
    tiles: np.ndarray

    def __len__(self) -> int:
        return len(self.tiles)

    def plane(self, patch: int) -> Plane:
        if patch not in self._planes:
            self._planes[patch] = self.tiling.plane(self.tiles[patch])
        return self._planes[patch]

    @cached_property
    def _planes(self) -> dict[int, Plane]:
        return {}

    def core_area(self, patch: int) -> float:
        return self.tiling.area(self.tiles[patch])

    def owner(self, vectors: np.ndarray) -> np.ndarray:
        """The patch whose core holds each direction, or −1."""
        if not vectors.size:
            return np.zeros(vectors.shape[:-1], int)
        tile = self.tiling.owner(vectors)
        if len(self) == len(self.tiling):
            return tile
        patch = np.minimum(np.searchsorted(self.tiles, tile), len(self) - 1)
        return np.where(self.tiles[patch] == tile, patch, -1)

    def holds(self, patch: int, vectors: np.ndarray) -> np.ndarray:
        """Whether its core does. For areas: on the very border, two patches may both say so."""
        return self.tiling.holds(self.tiles[patch], vectors)
