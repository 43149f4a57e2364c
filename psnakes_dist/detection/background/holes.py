"""Filling holes, so that the filter does not ring on their edges."""

import math

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.background.cells import median
from psnakes_dist.detection.patch import fourier

MAX_STEPS = 12  # in each pass; they leave 0.1 to 0.2 standard errors beside the worst of rims
# The solver works on a smaller grid where it can. There, holes are at most so many pixels apart.
APART, PACKED_SIZES = 32, (48, 64, 96, 128, 192, 256)
COARSE = 4  # pixels in one of the preconditioner's grid
SOFTEST = 0.02  # of the mean of N⁻¹; less would reach larger scales, and overshoot on the rims
QUIET = 0.05  # the rms of N⁻¹d that may be left in the holes, over its rms in the data
FURTHER = 0.4  # of that, once the solver has been started


def smooth_fill(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`image` with each hole filled from ever coarser averages of the data around it."""
    return _pyramid(np.where(holes, 0.0, image), (~holes).astype(float))


def _pyramid(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if weight.min() > 0 or weight.size == 1:
        return total / np.maximum(weight, 1e-300)
    return _blended(total, weight, _pyramid(_halved(total), _halved(weight)))


@compiled
def _halved(image: np.ndarray) -> np.ndarray:
    result = np.zeros(((image.shape[0] + 1) // 2, (image.shape[1] + 1) // 2))
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            result[y >> 1, x >> 1] += image[y, x] / 4
    return result


@compiled
def _blended(total: np.ndarray, weight: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """What the weight lacks comes from the periodic `coarse` grid, smoothed over 3 × 3 pixels."""
    result, (rows, columns) = total.copy(), coarse.shape
    for y in range(total.shape[0]):
        own, other = coarse[y >> 1], coarse[((y >> 1) + 2 * (y & 1) - 1) % rows]
        for x in range(total.shape[1]):
            if weight[y, x] < 1:
                at, beside = x >> 1, (x >> 1) + 2 * (x & 1) - 1
                beside = beside if beside < columns else 0
                around = 4 * own[at] + 2 * (own[beside] + other[at]) + other[beside]
                result[y, x] += (1 - weight[y, x]) * around / 9
    return result


def likeliest_fill(images: np.ndarray, holes: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The bands with their holes moved to the values that the background makes most likely.

    There N⁻¹d is zero, as if the holes had infinite noise. `precision` is N⁻¹ as (band, band,
    y, x). Solved by conjugate gradients.
    """
    at, filled = np.flatnonzero(holes), images.reshape(len(images), -1).copy()
    weighted, mean = _weighted(filled, precision, holes.shape), precision.mean(axis=(2, 3))
    scale = np.linalg.inv(mean)
    # Most of a large hole is quiet from the start, so count no more of it than its rim.
    rim = min(len(at), 2 * int(np.count_nonzero(holes[1:] ^ holes[:-1])) + 4)
    typical = weighted[:, ::7][:, ~holes.ravel()[::7]]
    enough = 2 * rim * QUIET**2 * median(np.sum(typical * (scale @ typical), axis=0))
    left = -weighted.take(at, axis=1)
    if _inner(left, scale @ left) <= enough:
        return images
    y, x, shape = _packed(holes, at)
    precision, packed = _resampled(precision, holes.shape, shape), y * shape[1] + x
    guess, scratch = _Guess(y, x, shape, precision, mean), np.zeros((len(left), math.prod(shape)))
    direction, change, size = np.zeros(left.shape), np.zeros(left.shape), 1.0
    # Steps on a smaller grid are cheaper.
    for _ in range(round(MAX_STEPS * min((holes.size / math.prod(shape)) ** 0.5, 3))):
        if _inner(left, scaled := scale @ left) <= FURTHER**2 * enough:
            break
        guess.add_smooth_part(scaled, left)
        size, before = _inner(left, scaled), size
        direction = scaled + size / before * direction
        for band, values in zip(scratch, direction, strict=True):
            band[packed] = values
        response = _weighted(scratch, precision, shape).take(packed, axis=1)
        step = size / _inner(direction, response)
        change += step * direction
        left -= step * response
    for band, values in zip(filled, change, strict=True):
        band[at] += values
    return filled.reshape(images.shape)


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.einsum("ij,ij", first, second))


def _weighted(bands: np.ndarray, precision: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    modes = fourier.forward_all(bands.reshape(-1, *shape))
    return fourier.mixed(precision, modes, shape).reshape(len(bands), -1)


def _packed(holes: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The rows and columns of the pixels `at`, on a grid without the lines far from all holes."""
    places, shape = [], []
    for axis, place in enumerate(np.divmod(at, holes.shape[1])):
        size, lines = holes.shape[axis], np.flatnonzero(holes.any(axis=1 - axis))
        gaps = np.diff(lines, prepend=lines[-1] - size)
        first = int(gaps.argmax())
        ends = np.cumsum(np.roll(np.minimum(gaps, APART), -first))
        fits = min(own for own in (*PACKED_SIZES, size) if own >= ends[-1])
        moved = np.arange(size)
        if fits < size:
            moved[np.roll(lines, -first)] = ends - ends[0]
        places.append(moved[place])
        shape.append(fits)
    return places[0], places[1], tuple(shape)


def _resampled(gains: np.ndarray, shape: tuple[int, ...], other: tuple[int, ...]) -> np.ndarray:
    """At the nearest modes to those of an `other` shape."""
    if other == shape:
        return gains
    rows = np.rint(np.fft.fftfreq(other[0]) * shape[0]).astype(int)
    columns = np.rint(np.fft.rfftfreq(other[1]) * shape[1])
    return gains.take(rows, axis=2).take(columns.astype(int), axis=3, mode="clip")


class _Guess:
    """What the preconditioner adds to the inverse of N⁻¹'s `mean`, which suits small scales.

    On large ones N⁻¹ is far less. Those take the solver longest, so they are inverted on a coarse
    grid.
    """

    def __init__(
        self,
        y: np.ndarray,
        x: np.ndarray,
        shape: tuple[int, ...],
        precision: np.ndarray,
        mean: np.ndarray,
    ):
        self._shape = rows, columns = tuple(max(size // COARSE, 1) for size in shape)
        self._y, self._x = y * (rows / shape[0]), x * (columns / shape[1])
        low = precision[:, :, np.r_[: (rows + 1) // 2, -(rows // 2) : 0], : columns // 2 + 1]
        low = low.transpose(2, 3, 0, 1) + SOFTEST * mean
        inverses = np.linalg.inv(low) if len(mean) > 1 else 1 / low
        self._gain = inverses.transpose(2, 3, 0, 1).copy() * (rows * columns / math.prod(shape))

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
