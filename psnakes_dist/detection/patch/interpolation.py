"""Images between their pixels."""

import math

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.patch.stamps import wrap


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
        left, right = wrap(column, columns), wrap(column + 1, columns)
        top, bottom = wrap(row, rows), wrap(row + 1, rows)
        upper = image[top, left] * (1 - across) + image[top, right] * across
        lower = image[bottom, left] * (1 - across) + image[bottom, right] * across
        values[at] = upper * (1 - down) + lower * down
    return values
