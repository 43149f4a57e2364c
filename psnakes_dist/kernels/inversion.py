"""The inverse of a Fisher matrix, by LAPACK, for plain and for compiled code."""

import numpy as np

from psnakes_dist.kernels.compiled import compiled

LEAST_RIDGE = 1e-14  # a little over rounding, so that a singular matrix raises no error


@compiled
def inverse(normal: np.ndarray, ridge: float) -> np.ndarray:
    """Of a positive matrix whose rows may be in very different units; NaN unless it is finite.

    Its diagonal is first raised by the share `ridge`, so that it need not be definite.
    """
    scale = np.maximum(np.diag(normal), 1e-150) ** -0.5
    scales = np.outer(scale, scale)
    scaled = normal * scales + max(ridge, LEAST_RIDGE) * np.eye(len(normal))
    return np.linalg.inv(scaled) * scales if np.isfinite(scaled).all() else scaled * np.nan
