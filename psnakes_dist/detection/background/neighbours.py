"""A rough joint fit of many points: each allows for its neighbours, in noise averaged over angle.

As the preconditioner of the exact fit, it leaves that one or two steps to take.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import j0

REACH, STEP = 96, 0.125  # pixels: of the coupling between points, and of its table
NEIGHBOURS = 10  # that a point has within reach; more would make a crowded patch slow to solve
RIDGE = 1e-9  # of each flux's own weight, for bands that are copies of each other


def rough_solver(
    places: np.ndarray, weights: np.ndarray, eta_step: float, shape: tuple[int, ...]
) -> Callable[[np.ndarray], np.ndarray]:
    """It turns (place, band) sums over the weighted maps into fluxes.

    `weights` is a point's normal matrix as (band, band, ring), on rings `eta_step` apart.
    """
    from scipy.sparse import bsr_array
    from scipy.sparse.linalg import splu

    count, bands = len(places), len(weights)
    reach = min(REACH, math.sqrt(NEIGHBOURS * math.prod(shape) / (math.pi * count)))
    distances = np.hypot(*(axis[:, None] - axis for axis in places.T))
    one, other = np.nonzero(distances < reach)
    scale = np.maximum(np.einsum("aar->a", weights), 1e-300) ** -0.5
    table = np.tensordot(_waves(weights.shape[-1], eta_step), weights, (1, 2))
    apart = distances[one, other][:, None, None]
    below, share = (apart.ravel() / STEP).astype(int), apart / STEP % 1
    blocks = (table[below] * (1 - share) + table[below + 1] * share) * np.outer(scale, scale)
    # Wendland's function ends the coupling, and keeps the matrix positive definite.
    blocks *= (1 - apart / reach) ** 4 * (1 + 4 * apart / reach)
    blocks[one == other] += RIDGE * np.eye(bands)
    starts = np.searchsorted(one, np.arange(count + 1))
    factors = splu(bsr_array((blocks, other, starts), (count * bands,) * 2).tocsc())
    return lambda sums: factors.solve((sums * scale).ravel()).reshape(sums.shape) * scale


@lru_cache(maxsize=4)
def _waves(rings: int, eta_step: float) -> np.ndarray:
    """(distance, ring): the mean of a ring's modes, so far from the origin."""
    distances = np.arange(REACH / STEP + 1) * STEP
    return j0(2 * np.pi * eta_step * np.outer(distances, np.arange(rings)))
