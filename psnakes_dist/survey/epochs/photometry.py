"""The change of flux at some places, read from one epoch's filtered map."""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.store.epochs import RESPONSE

BRIGHT = 15.0  # S/N, from which a source that is not quite in its place disturbs its neighbours
NUDGE = 0.5  # pixels, to each side, of the two copies that stand for a shift
# `change` is from the reference, and `weight` is the epoch's in the mean.
READING = np.dtype([(name, float) for name in ("change", "error", "weight", "flags")])


def read_changes(
    record: np.ndarray,
    reference: np.ndarray,
    is_in_it: bool,
    places: np.ndarray,
    fluxes: np.ndarray,
) -> np.ndarray:
    """A READING for each of the (x, y). Its change is NaN where the epoch has no data, and its
    error is infinite where no other epoch has.

    Args:
        record: The epoch's `changes`.
        reference: The weights of the reference in its band; which it may be in.
        fluxes: Of the sources there, in the mean.
    """
    pixels = tuple(np.rint(places).astype(int).clip(0, len(reference) - 1).T[::-1])
    weight, error = (record[name][pixels].astype(float) for name in ("weight", "error"))
    readings, covered = np.zeros(len(places), READING), weight != 0
    readings["weight"] = np.maximum(weight, 0)
    total, own = reference[pixels], readings["weight"]
    others = np.maximum(total - own * is_in_it, 0)
    alone = covered & (own > 0.9 * (own + others))
    readings["change"], readings["error"] = np.where(alone, 0.0, np.nan), np.inf
    if (used := covered & np.isfinite(error)).any():
        change, inflation = _solved(record, places[used], fluxes[used] > BRIGHT * error[used])
        readings["change"][used] = change * (others / total.clip(1e-300))[used]
        # The difference has the noise of the others too.
        share = (others / (others + own).clip(1e-300))[used]
        readings["error"][used] = error[used] * np.sqrt(inflation * share)
    near_edge = ndimage.minimum_filter(record["weight"] != 0, 9)[pixels] == 0
    readings["flags"] = Flag.NEAR_EDGE * near_edge
    return readings


def _solved(record: np.ndarray, places: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """(flux, or its variance over that of a lone source; place), fitted together.

    A bright source may also have moved, which adds the difference of two copies along each axis.
    """
    count, steps = len(places), NUDGE * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    points = np.r_[places, (places[bright, None] + steps).reshape(-1, 2)]
    shifts = sparse.kron(sparse.eye_array(2 * bright.sum()), [[1.0], [-1.0]])
    terms = sparse.block_diag([sparse.eye_array(count), shifts], format="csr")
    one, other = KDTree(points).query_pairs(RESPONSE // 2 - 2, output_type="ndarray").T
    shared = _between(record["response"], points[one] - points[other] + RESPONSE // 2)
    correlation = sparse.coo_array((shared, (one, other)), shape=(len(points),) * 2)
    normal = terms.T @ (correlation + correlation.T + sparse.eye_array(len(points))) @ terms
    covariance = np.linalg.inv(normal.toarray() + 1e-4 * np.eye(terms.shape[1]))
    fitted = covariance @ (terms.T @ _between(record["flux"], points))
    return np.array([fitted, covariance.diagonal().clip(1)])[:, :count]


def _between(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, places.T[::-1], float, mode="nearest")
