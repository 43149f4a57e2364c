"""Images between their pixels."""

import math

import numpy as np

from psnakes_dist.detection.observation.profiles import wrap
from psnakes_dist.kernels.compiled import compiled, compiled_lean

# The two columns and the two rows around a place, and how far across and down it lies between them.
Corners = tuple[np.uint64, np.uint64, np.uint64, np.uint64, float, float]


def bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A periodic image between its pixels."""
    places = (np.ascontiguousarray(axis, float).ravel() for axis in (x, y))
    return _bilinear(np.ascontiguousarray(image), *places).reshape(np.shape(x))


@compiled
def _bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    values = np.empty(len(x))
    for at in range(len(x)):
        values[at] = linear_at(image, x[at], y[at])
    return values


@compiled_lean
def linear_at(image: np.ndarray, x: float, y: float) -> float:
    """`bilinear` at one place."""
    return between(image, corners(image.shape, x, y))


@compiled
def corners(shape: tuple[int, ...], x: float, y: float) -> Corners:
    """The four pixels around a place in a periodic image, and its offsets from the first."""
    (rows, columns), column, row = shape, math.floor(x), math.floor(y)
    left, right = np.uint64(wrap(column, columns)), np.uint64(wrap(column + 1, columns))
    top, bottom = np.uint64(wrap(row, rows)), np.uint64(wrap(row + 1, rows))
    return left, right, top, bottom, x - column, y - row


@compiled_lean
def between(image: np.ndarray, around: Corners) -> float:
    """The bilinear mean of the four pixels that `corners` gives."""
    left, right, top, bottom, across, down = around
    upper = image[top, left] * (1 - across) + image[top, right] * across
    lower = image[bottom, left] * (1 - across) + image[bottom, right] * across
    return upper * (1 - down) + lower * down


@compiled_lean
def cubic_at(image: np.ndarray, x: float, y: float) -> float:
    """At a place within an image, whose outermost pixels are taken to go on."""
    (rows, columns), column, row = image.shape, int(x), int(y)
    across, down = _cubic_weights(x - column), _cubic_weights(y - row)
    a, b = _within(column - 1, columns), _within(column, columns)
    c, d = _within(column + 1, columns), _within(column + 2, columns)
    value = 0.0
    for j in range(4):
        at = _within(row + j - 1, rows)
        left = across[0] * image[at, a] + across[1] * image[at, b]
        value += down[j] * (left + (across[2] * image[at, c] + across[3] * image[at, d]))
    return value


@compiled
def _within(index: int, size: int) -> np.uint64:
    return np.uint64(min(max(index, 0), size - 1))


@compiled
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Catmull-Rom weights of the samples at −1, 0, 1 and 2."""
    s = 1 - t
    return -0.5 * t * s * s, s * (1 + t - 1.5 * t * t), t * (1 + s - 1.5 * s * s), -0.5 * s * t * t
