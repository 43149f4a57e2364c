"""Which rows are parts of one object."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from psnakes_dist.catalogue.shapes import is_extended, parts_of
from psnakes_dist.sky.geometry.frames import chord, local_axes, to_angles

OUTLINE = 4.0  # standard deviations of the Gaussian that fits; a galaxy's disc reaches that far


def groups_of(rows: np.ndarray, is_real: np.ndarray, beam_sigma: float) -> np.ndarray:
    """A number for each row: 1 more than the index of the first in its group.

    Two rows belong together if one is real and extended, and the offset d between a part of each
    has dᵀ C⁻¹ d below OUTLINE², where C is the sum of their own spreads and half the beam's.

    Args:
        rows: CANDIDATE records, best first.
        is_real: For each row.
        beam_sigma: In radians.
    """
    vectors, _, own = parts_of(rows, beam_sigma)
    row = np.r_[np.arange(len(rows)), np.flatnonzero(rows["halo"][:, 0])]  # of each part
    if not len(hosts := np.flatnonzero((is_extended(rows) & is_real)[row])):
        return np.arange(len(rows)) + 1
    own = own * is_real[row, None, None]
    reach = OUTLINE * np.sqrt(2 * np.linalg.eigvalsh(own[hosts])[:, 1].clip(0) + beam_sigma**2)
    near = KDTree(vectors).query_ball_point(vectors[hosts], chord(reach))
    host, other = np.repeat(hosts, list(map(len, near))), np.concatenate(near).astype(int)
    offsets = np.einsum("nij,nj->ni", local_axes(*to_angles(vectors[host]))[:, :2], vectors[other])
    outline = own[host] + own[other] + beam_sigma**2 / 2 * np.eye(2)
    inside = np.einsum("ni,nij,nj->n", offsets, np.linalg.inv(outline), offsets) < OUTLINE**2
    links = coo_array(
        (np.ones(inside.sum()), (row[host[inside]], row[other[inside]])), (len(rows),) * 2
    )
    labels = connected_components(links, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels] + 1
