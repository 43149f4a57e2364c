"""The matrix that makes the bands into independent channels of unit power, at each mode."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels import triangles
from psnakes_dist.kernels.compiled import compiled


class Mix(NamedTuple):
    """With the bands in this `order` it is lower triangular, and is kept as its `triangle`."""

    triangle: np.ndarray  # (plane, y, x)
    order: np.ndarray = np.zeros(1, np.intp)  # from the sharpest band

    def channels_of(self, bands: np.ndarray) -> np.ndarray:
        """The matrix times real (band, y, x)."""
        return _times(self.triangle, self.order, bands, False)

    def gains_for(self, channels: np.ndarray) -> np.ndarray:
        """Its transpose times real (channel, y, x)."""
        return _times(self.triangle, self.order, channels, True)

    def precision(self) -> np.ndarray:
        """The triangle of N⁻¹, with the bands in their own order."""
        return _squared(self.triangle, triangles.planes(len(self.order))[self.order][:, self.order])


@compiled
def _times(mix: np.ndarray, order: np.ndarray, given: np.ndarray, transposed: bool) -> np.ndarray:
    result = np.empty(given.shape)
    for y in range(given.shape[1]):
        result[:, y] = 0.0
        for channel in range(len(order)):
            for at in range(channel + 1):
                target, source = (order[at], channel) if transposed else (channel, order[at])
                total, own = result[target, y], given[source, y]
                factor = mix[channel * (channel + 1) // 2 + at, y]
                for x in range(len(total)):
                    total[x] += factor[x] * own[x]
    return result


@compiled
def _squared(mix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """`planes` is where the product of each two of its columns goes."""
    result = np.empty(mix.shape)
    for y in range(mix.shape[1]):
        for one in range(len(planes)):
            for other in range(one + 1):
                total = result[planes[one, other], y]
                for channel in range(one, len(planes)):
                    row = channel * (channel + 1) // 2
                    first, second = mix[row + one, y], mix[row + other, y]
                    for x in range(len(total)):
                        total[x] = first[x] * second[x] + (total[x] if channel > one else 0.0)
    return result
