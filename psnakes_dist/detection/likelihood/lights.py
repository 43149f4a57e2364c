"""What has been subtracted from the weighted maps, kept so that it can be put back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import add_block

KEPT_BYTES = 48 << 20  # beyond it, the oldest is made again if it is needed


class Light(NamedTuple):
    """N⁻¹ times a component of unit flux: for each map a block, from a row and a column on."""

    blocks: np.ndarray
    scales: Sequence[float]  # of each block
    row: int = 0
    column: int = 0


class Lights:
    def __init__(self) -> None:
        self._kept, self._bytes = dict[Component, Light](), 0

    def add(
        self,
        maps: np.ndarray,
        component: Component,
        flux: float,
        make: Callable[[Component, float], Light],
    ) -> None:
        """Add a component's light with this flux to the maps."""
        if component not in self._kept:
            self._kept[component] = light = make(component, flux)
            self._bytes += light.blocks.nbytes
            while self._bytes > KEPT_BYTES and len(self._kept) > 1:
                self.forget(next(iter(self._kept)))
        blocks, scales, row, column = self._kept[component]
        for band, scale in enumerate(scales):
            add_block(maps[band], blocks[band], row, column, flux * scale)

    def forget(self, component: Component) -> None:
        """It will not be added again."""
        if component in self._kept:
            self._bytes -= self._kept.pop(component).blocks.nbytes
