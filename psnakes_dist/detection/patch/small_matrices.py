"""Linear algebra on a handful of parameters, where a call to numpy costs more than the sums."""

import math

import numpy as np

from psnakes_dist.compiled import compiled


@compiled
def inverse(normal: np.ndarray, ridge: float) -> np.ndarray:
    """Of a positive matrix whose rows may be in very different units.

    Its diagonal is first raised by the share `ridge`, so that it need not be definite.
    """
    size = len(normal)
    result, scale = np.empty((size, size)), np.empty(size)
    for i in range(size):
        scale[i] = max(normal[i, i], 1e-150) ** -0.5
    for i in range(size):
        for j in range(size):
            result[i, j] = normal[i, j] * scale[i] * scale[j] + ridge * (i == j)
    for pivot in range(size):  # Gauss and Jordan's elimination, in place
        factor, result[pivot, pivot] = 1 / result[pivot, pivot], 1.0
        for j in range(size):
            result[pivot, j] *= factor
        for i in range(size):
            if i != pivot:
                factor, result[i, pivot] = result[i, pivot], 0.0
                for j in range(size):
                    result[i, j] -= factor * result[pivot, j]
    for i in range(size):
        for j in range(size):
            result[i, j] *= scale[i] * scale[j]
    return result


@compiled
def ln_determinant(matrix: np.ndarray) -> float:
    """Of a positive matrix. One that is singular is taken as just short of that."""
    left, total = matrix.copy(), 0.0
    for pivot in range(len(left)):
        size = max(left[pivot, pivot], 1e-30)
        total += math.log(size)
        for i in range(pivot + 1, len(left)):
            for j in range(pivot + 1, len(left)):
                left[i, j] -= left[i, pivot] * left[pivot, j] / size
    return total
