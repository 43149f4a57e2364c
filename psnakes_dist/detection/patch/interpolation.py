"""Images between their pixels."""

import math

import numpy as np

from psnakes_dist.compiled import compiled


def bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A periodic image between its pixels."""
    places = (np.ascontiguousarray(axis, float).ravel() for axis in (x, y))
    return _bilinear(np.ascontiguousarray(image), *places).reshape(np.shape(x))


@compiled
def _bilinear(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    values, (rows, columns) = np.empty(len(x)), image.shape
    for at in range(len(x)):
        column, row = math.floor(x[at]), math.floor(y[at])
        across, down = x[at] - column, y[at] - row
        left, right = column % columns, (column + 1) % columns
        upper, lower = image[row % rows], image[(row + 1) % rows]
        values[at] = (upper[left] * (1 - across) + upper[right] * across) * (1 - down)
        values[at] += (lower[left] * (1 - across) + lower[right] * across) * down
    return values
