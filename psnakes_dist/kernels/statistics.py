"""Sums over some of an image's pixels, in one pass."""

import numpy as np

from psnakes_dist.kernels.compiled import compiled


@compiled
def clipped_squares(image: np.ndarray, used: np.ndarray, limit: float) -> tuple[float, float]:
    """Of a map of S/N: the count of the used pixels, and the sum of their squares up to `limit`."""
    totals, counts = np.zeros(image.shape[1], np.float32), np.zeros(image.shape[1], np.float32)
    most, none = np.float32(limit), np.float32(0)
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            square = min(image[y, x] * image[y, x], most)
            totals[x] += square if used[y, x] else none
            counts[x] += np.float32(used[y, x])
    return summed(counts), summed(totals)


@compiled
def summed(values: np.ndarray) -> float:
    """Loading code that calls numba's own sum would import all of scipy.linalg."""
    total = 0.0
    for value in values:
        total += value
    return total
