"""Pairing detections with reference sources, one to one."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree


def pairs_within(
    found: np.ndarray, reference: np.ndarray, reach: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the pairs of a detection and a reference point that lie within reach of each other.

    Args:
        found, reference: (point, coordinate), in any one Euclidean space.
        reach: In the coordinates' unit: one for all, or one for each reference point.

    Returns:
        The index of the detection, that of the reference point, and the distance, of each pair.
    """
    if not len(found) or not len(reference):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    near = KDTree(found).query_ball_point(reference, reach)
    theirs = np.repeat(np.arange(len(reference)), [len(entry) for entry in near])
    ours = np.concatenate(near).astype(int)
    return ours, theirs, np.linalg.norm(found[ours] - reference[theirs], axis=1)


def one_to_one(ours: np.ndarray, theirs: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """As many of the allowed pairs as can be kept with no point in two, at the least cost.

    Args:
        ours, theirs: The indices of the detection and of the reference point in each pair.
        cost: Of each pair.

    Returns:
        (pair, 2): the two indices, in the order of the detections.
    """
    if not len(ours):
        return np.zeros((0, 2), int)
    offset = ours.max() + 1
    size = offset + theirs.max() + 1
    links = coo_array((np.ones(len(ours)), (ours, offset + theirs)), shape=(size, size))
    group = connected_components(links, directed=False)[1][ours]
    alone = np.bincount(group)[group] == 1
    chosen = [np.c_[ours[alone], theirs[alone]]]
    contested = np.flatnonzero(~alone)
    contested = contested[np.argsort(group[contested], kind="stable")]
    for members in np.split(contested, np.flatnonzero(np.diff(group[contested])) + 1):
        rows, at_row = np.unique(ours[members], return_inverse=True)
        columns, at_column = np.unique(theirs[members], return_inverse=True)
        forbidden = 2 * cost[members].sum() + 1
        matrix = np.full((len(rows), len(columns)), forbidden)
        matrix[at_row, at_column] = cost[members]
        i, j = linear_sum_assignment(matrix)
        allowed = matrix[i, j] < forbidden
        chosen.append(np.c_[rows[i[allowed]], columns[j[allowed]]])
    pairs = np.concatenate(chosen)
    return pairs[np.argsort(pairs[:, 0])]
