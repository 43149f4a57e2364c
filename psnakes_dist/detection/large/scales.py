"""A patch on scales far above the beam's, on a coarse grid."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import gaussian_transfer

COARSE = 4  # pixels of the patch in one of the grid
AROUND = (3.0, 7.0)  # the ring that is a bump's surroundings, in its sigmas
GAIN = 0.3  # of the filter, on a Gaussian of its own size
WIDER = 1.5  # on that ring, while the bump's own lobes are in the map
MOST_TRIES = 3


class Bump(NamedTuple):
    contrast: float
    x: float
    y: float
    sigma: float


class LargeScales:
    def __init__(self, apodised: ApodisedPatch):
        self._shape = apodised.shape
        self._low, self._y, self._x, pixels = _grid_of(apodised.shape)
        self.usable = apodised.support.take(pixels) > 0.5

    def filtered(self, modes: np.ndarray, sigma: float) -> np.ndarray:
        """The mean within sigma, less that within twice sigma."""
        return fourier.filtered(modes.take(self._low), _gain(self._shape, sigma), self.usable.shape)

    def highest(
        self, modes: np.ndarray, sigma: float, contrast: float, tried: list[Bump]
    ) -> Bump | None:
        """The highest that may have this contrast, away from those that were `tried`."""
        image = self.filtered(modes, sigma)
        heights = np.where(self.usable, image / self.scatter(image), 0.0)
        for bump in tried:
            heights[self.distance(bump) < AROUND[0] * bump.sigma] = 0
        for _ in range(MOST_TRIES):
            row, column = divmod(int(heights.argmax()), heights.shape[1])
            bump = Bump(heights[row, column], self._x[column], self._y[row, 0], sigma)
            if bump.contrast < contrast:
                break
            # Its own lobes are still in the map, so this is only a first look.
            wider = self.ring(bump._replace(sigma=WIDER * sigma))
            if image[row, column] > contrast / 2 * self.scatter(image, wider):
                return bump
            heights[self.distance(bump) < AROUND[1] * sigma] = 0
        return None

    def scatter(self, image: np.ndarray, where: np.ndarray | None = None) -> float:
        """The rms, with little regard for a few objects."""
        values = np.abs(image[self.usable if where is None else where])
        return 1.48 * float(np.partition(values, len(values) // 2)[len(values) // 2]) + 1e-300

    def distance(self, bump: Bump) -> np.ndarray:
        return np.hypot(self._x - bump.x, self._y - bump.y)

    def ring(self, bump: Bump) -> np.ndarray:
        """Or all that is usable, if the patch does not hold enough of it."""
        distance = self.distance(bump) / bump.sigma
        ring = self.usable & (distance > AROUND[0]) & (distance < AROUND[1])
        return ring if ring.sum() > 20 else self.usable


@lru_cache(maxsize=4)
def _grid_of(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The flat indices of its modes; the y of its rows and the x of its columns; and its pixels."""
    rows, columns = (max(size // (2 * COARSE), 2) * 2 for size in shape)
    low_rows = np.r_[: rows // 2, -(rows // 2) : 0] % shape[0]
    y, x = np.arange(rows)[:, None] * shape[0] / rows, np.arange(columns) * shape[1] / columns
    low = low_rows[:, None] * (shape[1] // 2 + 1) + np.arange(columns // 2 + 1)
    return low, y, x, y.astype(int) * shape[1] + x.astype(int)


@lru_cache(maxsize=8)
def _gain(shape: tuple[int, ...], sigma: float) -> np.ndarray:
    low, *_, pixels = _grid_of(shape)
    near = gaussian_transfer(sigma**2, fourier.frequencies(shape)[2].take(low))
    return (near - near**4) * (pixels.size / (shape[0] * shape[1]))
