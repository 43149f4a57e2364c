"""A quick joint fit of many points: each allows for its neighbours, in noise averaged over angle.

As the preconditioner of the exact fit, it leaves that about two steps to take.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import j0

REACH, STEP = 96, 0.125  # pixels: of the coupling between points, and of its table
NEIGHBOURS = 4  # that a point has within reach; with more, a crowd would be one slow system
RIDGE = 1e-12  # keeps copies of one band from being a singular fit


Solver = Callable[[np.ndarray], np.ndarray]  # from (place, band) sums over weighted maps to fluxes


def couplings(weights: np.ndarray, eta_step: float) -> np.ndarray:
    """(distance, band, band): the normal matrix between two points, a STEP at a time.

    `weights` is a point's own as (band, band, ring), on rings `eta_step` apart.
    """
    return np.tensordot(_waves(weights.shape[-1], eta_step), weights, (1, 2))


def quick_solver(places: np.ndarray, table: np.ndarray, shape: tuple[int, ...]) -> Solver:
    """The `table` is of `couplings`."""
    from scipy.sparse import bsr_array
    from scipy.sparse.linalg import splu
    from scipy.spatial import KDTree

    count, bands = len(places), table.shape[1]
    reach = min(REACH, math.sqrt(NEIGHBOURS * math.prod(shape) / (math.pi * count)))
    near = KDTree(places).query_ball_point(places, reach, return_sorted=True)
    one, other = np.repeat(np.arange(count), list(map(len, near))), np.concatenate(near)
    scale = np.maximum(table[0].diagonal(), 1e-300) ** -0.5
    apart = np.hypot(*(places[one] - places[other]).T)[:, None, None]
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
    distances = np.arange(REACH / STEP + 2) * STEP
    return j0(2 * np.pi * eta_step * np.outer(distances, np.arange(rings)))
