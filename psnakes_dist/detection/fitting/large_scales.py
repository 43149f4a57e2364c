"""A patch on scales far above the beam's, on a coarse grid."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.model.beams import gaussian_transfer

COARSE = 4  # pixels of the patch in one of the grid
AROUND = (3.0, 7.0)  # the ring that is a bump's surroundings, in its sigmas
GAIN = 0.3  # of the filter, on a Gaussian of its own size
MOST_TRIES = 3


class Bump(NamedTuple):
    contrast: float
    x: float
    y: float
    sigma: float


class LargeScales:
    def __init__(self, frame: Frame):
        self._shape = frame.shape
        rows, columns = (max(size // (2 * COARSE), 2) * 2 for size in frame.shape)
        self._low = np.ix_(np.r_[: rows // 2, -(rows // 2) : 0], np.arange(columns // 2 + 1))
        self._y = np.arange(rows)[:, None] * frame.shape[0] / rows
        self._x = np.arange(columns) * frame.shape[1] / columns
        self.usable = frame.support[self._y.astype(int), self._x.astype(int)] > 0.5

    def filtered(self, modes: np.ndarray, sigma: float) -> np.ndarray:
        """The mean within sigma, less that within twice sigma."""
        near = gaussian_transfer(sigma**2, fourier.frequencies(self._shape)[2][self._low])
        scale = self.usable.size / (self._shape[0] * self._shape[1])
        return fourier.filtered(modes[self._low], (near - near**4) * scale, self.usable.shape)

    def highest(
        self, modes: np.ndarray, sigma: float, contrast: float, tried: list[Bump]
    ) -> Bump | None:
        """The highest that may have this contrast, away from those that were `tried`."""
        image = self.filtered(modes, sigma)
        heights = np.where(self.usable, image / self.scatter(image), 0.0)
        for bump in tried:
            heights[self.distance(bump) < AROUND[0] * bump.sigma] = 0
        for _ in range(MOST_TRIES):
            row, column = np.unravel_index(np.argmax(heights), heights.shape)
            bump = Bump(heights[row, column], self._x[column], self._y[row, 0], sigma)
            if bump.contrast < contrast:
                break
            # Its own lobes are still in the map, so this is only a first look.
            wider = self.ring(bump._replace(sigma=1.5 * sigma))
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
