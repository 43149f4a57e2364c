"""Where one patch lies on the sky."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.plan.layout import Layout
from psnakes_dist.sky.geometry.projection import Grid, Plane


class Site(NamedTuple):
    """Patch `number` of a `layout`."""

    layout: Layout
    number: int

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @property
    def plane(self) -> Plane:
        return self.layout.plane(self.number)

    def directions_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The ICRS unit vectors of places in the patch's pixels, as (place, 3)."""
        return self.plane.deproject(self.grid.to_offsets(x), self.grid.to_offsets(y))

    def owns(self, vectors: np.ndarray) -> np.ndarray:
        """Whether each direction lies in this patch's core."""
        return self.layout.owner(vectors) == self.number
