"""Symmetric matrices over the bands, kept as their lower triangles, row after row.

There is one at each mode, so the time that they take is that of moving them through memory.
"""

import math
from functools import cache

import numpy as np


def triangle(matrices: np.ndarray) -> np.ndarray:
    """(plane, ...) from (band, band, ...)."""
    return matrices[np.tril_indices(len(matrices))]


def square(triangles: np.ndarray) -> np.ndarray:
    """The reverse."""
    return triangles[planes(math.isqrt(2 * len(triangles)))]


@cache
def planes(bands: int) -> np.ndarray:
    """(band, band): where a triangle holds each element."""
    one, other = np.indices((bands, bands))
    row = np.maximum(one, other)
    return row * (row + 1) // 2 + np.minimum(one, other)
