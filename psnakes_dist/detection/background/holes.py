"""Filling holes, so that the filter does not ring on their edges."""

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.patch import fourier

MAX_STEPS = 12  # in each pass; they leave 0.1 to 0.2 standard errors beside the worst of rims
COARSE = 4  # pixels in one of the preconditioner's grid
SOFTEST = 0.02  # of the mean of N⁻¹; less would reach larger scales, and overshoot on the rims
QUIET = 0.05  # the rms of N⁻¹d that may be left in the holes, over its rms in the data


def smooth_fill(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`image` with each hole filled from ever coarser averages of the data around it."""
    return _pyramid(np.where(holes, 0.0, image), (~holes).astype(float))


def _pyramid(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    from scipy.ndimage import uniform_filter

    if weight.min() > 0 or weight.size == 1:
        return total / np.maximum(weight, 1e-300)
    coarse = _pyramid(_halved(total), _halved(weight))
    around = uniform_filter(coarse.repeat(2, axis=0).repeat(2, axis=1), 3, mode="wrap")
    return total + (1 - weight) * around[: total.shape[0], : total.shape[1]]


def _halved(image: np.ndarray) -> np.ndarray:
    even = np.pad(image, [(0, size % 2) for size in image.shape])
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4


def likeliest_fill(images: np.ndarray, holes: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The bands with their holes moved to the values that the background makes most likely.

    There N⁻¹d is zero, as if the holes had infinite noise. `precision` is N⁻¹ as (band, band,
    y, x). Solved by conjugate gradients.
    """

    def weigh(bands: np.ndarray) -> np.ndarray:
        modes = fourier.forward_all(bands.reshape(images.shape))
        return fourier.mixed(precision, modes, holes.shape).reshape(len(bands), -1)

    at, filled = np.flatnonzero(holes), images.reshape(len(images), -1).copy()
    guess, weighted = _Guess(holes, precision), weigh(filled)
    # Most of a large hole is quiet from the start, so count no more of it than its rim.
    rim = min(len(at), 2 * int(np.count_nonzero(holes[1:] ^ holes[:-1])) + 4)
    typical = weighted.take(np.flatnonzero(~holes)[::7], axis=1)
    enough = 2 * rim * QUIET**2 * np.median(np.sum(typical * (guess.scale @ typical), axis=0))
    left, scratch = -weighted.take(at, axis=1), np.zeros(filled.shape)
    direction, change, size = np.zeros(left.shape), np.zeros(left.shape), 1.0
    for _ in range(MAX_STEPS):
        if _inner(left, scaled := guess.scale @ left) <= enough:
            break
        guess.add_smooth_part(scaled, left)
        size, before = _inner(left, scaled), size
        direction = scaled + size / before * direction
        for band, values in zip(scratch, direction, strict=True):
            band[at] = values
        response = weigh(scratch).take(at, axis=1)
        step = size / _inner(direction, response)
        change += step * direction
        left -= step * response
    for band, values in zip(filled, change, strict=True):
        band[at] += values
    return filled.reshape(images.shape)


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.einsum("ij,ij", first, second))


class _Guess:
    """Roughly the change in the holes that would cancel an N⁻¹d there: the preconditioner.

    N⁻¹ is about its mean on small scales. On large ones it is far less, and those take the solver
    longest, so they are inverted on a coarse grid.
    """

    def __init__(self, holes: np.ndarray, precision: np.ndarray):
        mean = precision.mean(axis=(2, 3))
        self.scale = np.linalg.inv(mean)
        self._shape = rows, columns = tuple(max(size // COARSE, 1) for size in holes.shape)
        y, x = np.nonzero(holes)
        self._y, self._x = y * (rows / holes.shape[0]), x * (columns / holes.shape[1])
        low = precision[:, :, np.r_[: (rows + 1) // 2, -(rows // 2) : 0], : columns // 2 + 1]
        inverses = np.linalg.inv(low.transpose(2, 3, 0, 1) + SOFTEST * mean)
        self._gain = inverses.transpose(2, 3, 0, 1).copy() * (rows * columns / holes.size)

    def add_smooth_part(self, change: np.ndarray, left: np.ndarray) -> None:
        grids = np.zeros((len(left), *self._shape))
        _exchange(left, grids, self._y, self._x, True)
        grids = fourier.mixed(self._gain, fourier.forward_all(grids), self._shape)
        _exchange(change, grids, self._y, self._x, False)


@compiled
def _exchange(
    values: np.ndarray, grids: np.ndarray, y: np.ndarray, x: np.ndarray, to_grids: bool
) -> None:
    """Add each band's values at these places to its periodic grid, or the reverse, bilinearly."""
    for band, grid in enumerate(grids):
        for at in range(len(y)):
            row, column = int(y[at]), int(x[at])
            down, across = y[at] - row, x[at] - column
            below = row + 1 if row + 1 < grid.shape[0] else 0
            beside = column + 1 if column + 1 < grid.shape[1] else 0
            if to_grids:
                upper, lower = values[band, at] * (1 - down), values[band, at] * down
                grid[row, column] += upper * (1 - across)
                grid[row, beside] += upper * across
                grid[below, column] += lower * (1 - across)
                grid[below, beside] += lower * across
            else:
                upper = grid[row, column] * (1 - across) + grid[row, beside] * across
                lower = grid[below, column] * (1 - across) + grid[below, beside] * across
                values[band, at] += upper * (1 - down) + lower * down
