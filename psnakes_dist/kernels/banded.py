"""The solution and the variances of a symmetric system whose entries lie near the diagonal."""

from itertools import pairwise

import numpy as np
from scipy import sparse

SMALLEST_BLOCK = 256  # unknowns; smaller ones would cost more in Python than they save


def solve_banded(lower: sparse.csr_array, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A⁻¹b and the diagonal of A⁻¹, from the lower triangle of A. Only blocks of it are ever dense.

    The unknowns are cut into blocks, each of which is coupled only to the next. With Bₖ that
    coupling and Sₖ₊₁ = Aₖ₊₁ − BₖSₖ⁻¹Bₖᵀ, the inverse's blocks follow from the last to the first as
    Cₖ = Sₖ⁻¹ + GₖᵀCₖ₊₁Gₖ, where Gₖ = BₖSₖ⁻¹ (Takahashi's recursion).
    """
    blocks, right = _blocks(lower), right.astype(float)
    inverses, couplings = (
        list[np.ndarray](),
        [lower[own, before] for before, own in pairwise(blocks)],
    )
    for at, own in enumerate(blocks):
        schur = lower[own, own].toarray()
        schur += np.tril(schur, -1).T
        if at:
            gain = (coupling := couplings[at - 1].toarray()) @ inverses[-1]
            schur -= gain @ coupling.T
            right[own] -= gain @ right[blocks[at - 1]]
        inverses.append(np.linalg.inv(schur))
    solution, variances, covariance = np.empty(len(right)), np.empty(len(right)), np.zeros((0, 0))
    for at, own in reversed(list(enumerate(blocks))):
        inverse = inverses.pop()
        solution[own] = inverse @ right[own]
        if at < len(couplings):
            gain = couplings[at].toarray() @ inverse
            solution[own] -= gain.T @ solution[blocks[at + 1]]
            inverse += gain.T @ (covariance @ gain)
        variances[own] = (covariance := inverse).diagonal()
    return solution, variances


def _blocks(lower: sparse.csr_array) -> list[slice]:
    count = lower.shape[0]
    # For each row, the first column that it or any later row reaches.
    reached = np.minimum.accumulate(np.minimum.reduceat(lower.indices, lower.indptr[:-1])[::-1])
    ends = [0]
    while ends[-1] < count:
        coupled = int(np.searchsorted(reached[::-1], ends[-1]))
        ends.append(min(max(coupled, ends[-1] + SMALLEST_BLOCK), count))
    return [slice(*own) for own in pairwise(ends)]
