"""One row for each source, from the candidates of overlapping patches.

A source belongs to the patch whose core holds it. But two patches fit it a little differently, and
near a border each may place it in its own core, or each in the other's. So candidates are matched
on the sphere first, and ownership is asked of the group.
"""

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.catalogue.shapes import is_extended
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.sky.geometry.frames import ARCMIN, chord, directions_of

UNLIKE = 3.0  # an extended source that is so many times wider than another is not that one


def merge(candidates: np.ndarray) -> np.ndarray:
    """The indices of the rows to keep, whatever the order of `candidates`."""
    if not len(candidates):
        return np.zeros(0, int)
    seer, owner = _searches(candidates)
    group, following = _link(*_pairs(candidates, seer), seer)
    rank = _standing(following, seer, owner)
    # Of each group: one that its own patch owns, then the lowest patch.
    order = np.lexsort((seer, -rank, group))
    first = order[np.r_[True, np.diff(group[order]) != 0]]
    return np.sort(first[rank[first] > 0])


def _searches(candidates: np.ndarray) -> np.ndarray:
    """A number for the search that saw each candidate, and for the one that owns its place."""
    key = np.zeros((2, len(candidates)), np.int64)
    for seen, owned in (("patch", "owner"), ("zone", "owner_zone"), ("bands", "owner_bands")):
        values, ranks = np.unique([candidates[seen], candidates[owned]], return_inverse=True)
        key = key * len(values) + ranks.reshape(key.shape)
    return key


def _pairs(candidates: np.ndarray, seer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Candidates of different patches that may be one source, nearest first."""
    vectors = directions_of(candidates)
    reach = chord(candidates["match_radius"] * ARCMIN)
    tree = KDTree(vectors, balanced_tree=False, compact_nodes=False)
    # A few large objects must not widen the search around every row.
    usual = min(reach.max(), UNLIKE * np.median(reach))
    large = np.flatnonzero(reach > usual)
    around = tree.query_ball_point(vectors[large], reach[large])
    farther = [(row, other) for row, rows in zip(large, around, strict=True) for other in rows]
    one, other = np.r_[
        tree.query_pairs(usual, output_type="ndarray"), np.array(farther, int).reshape(-1, 2)
    ].T
    distance = np.linalg.norm(vectors[one] - vectors[other], axis=1)
    near = (distance < np.maximum(reach[one], reach[other])) & (seer[one] != seer[other])
    wider = np.where(reach[one] > reach[other], one, other)
    on_a_host = reach[wider] > UNLIKE * np.minimum(reach[one], reach[other])
    near &= ~(on_a_host & is_extended(candidates)[wider])
    one, other = one[near], other[near]
    order = np.lexsort((seer[one] + seer[other], distance[near]))
    return one[order], other[order]


@compiled
def _link(one: np.ndarray, other: np.ndarray, seer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join pairs into groups with at most one candidate from each patch.

    Returns each candidate's group, and the next member in a ring through that group.
    """
    group, following = np.arange(len(seer)), np.arange(len(seer))
    for pair in range(len(one)):
        first, second = one[pair], other[pair]
        clash, member = False, first
        while True:
            clash |= _has_seer(following, seer, second, seer[member])
            member = following[member]
            if member == first:
                break
        if not clash:
            member = second
            while group[member] != group[first]:
                group[member], member = group[first], following[member]
            following[first], following[second] = following[second], following[first]
    return group, following


@compiled
def _has_seer(following: np.ndarray, seer: np.ndarray, start: int, wanted: int) -> bool:
    member = following[start]
    while member != start and seer[member] != wanted:
        member = following[member]
    return seer[member] == wanted


@compiled
def _standing(following: np.ndarray, seer: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """2 for a candidate in its own patch's core; 1 if the patch that owns it saw it too; else 0."""
    rank = np.zeros(len(seer), np.int64)
    for row in range(len(seer)):
        rank[row] = (owner[row] == seer[row]) + _has_seer(following, seer, row, owner[row])
    return rank
