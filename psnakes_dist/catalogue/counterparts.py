"""The probability that two catalogues' rows are one object, and that a row has no counterpart.

Three Poisson populations are scattered on the sky: objects in both catalogues, and those in either
alone. If they have the local densities n₁₂, n₁ and n₂, a pair at the offset d has the odds

    n₁₂ · N(d) / (n₁ n₂)

against two objects that lie together by chance, where N is the density of true pairs' offsets. No
row has two counterparts. What the catalogues do not say is learnt from all the pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.catalogue.matching import pairs_within

# The rows that a local density is measured on. With 30, its noise lowers the probabilities by 0.03.
NEIGHBOURS = 100
# Of that circle's radius. Where rows are scattered evenly, 1 in 10,000 have none within this.
GAP = 0.3
REACH = 5.0  # errors of an offset, beyond which there is no pair
ROUNDS = 60  # of learning, and of sharing out the rows that several others compete for
# Before the data, as (count, among so many): the pairs among as many as there could be; and the
# pairs that are off by about a source's size, as a galaxy is from its cluster's centre.
USUAL_PAIRS, USUAL_STRAYS = (1.0, 2.0), (0.2, 4.0)


class Places(NamedTuple):
    """A catalogue's rows. Angles are in radians."""

    vectors: np.ndarray  # (row, 3)
    errors: np.ndarray  # along one axis; 0 where they are not known
    real: np.ndarray  # the probability that it is not noise


class Counterparts(NamedTuple):
    """The first four have an entry for each pair that lies within reach."""

    ours: np.ndarray
    theirs: np.ndarray
    offset: np.ndarray
    probability: np.ndarray
    none: np.ndarray  # for each of our rows: the probability that it has no counterpart
    scatter: float  # that the offsets have along one axis, beyond both catalogues' errors

    def best(self) -> np.ndarray:
        """Whether each pair is the likeliest of both its rows, and likelier than no counterpart."""
        best = self.probability > self.none[self.ours]
        order = np.argsort(-self.probability, kind="stable")
        for rows in (self.ours, self.theirs):
            best &= np.isin(
                np.arange(len(best)), order[np.unique(rows[order], return_index=True)[1]]
            )
        return best


def counterparts(
    ours: Places, theirs: Places, sizes: np.ndarray, radius: float | None = None
) -> Counterparts:
    """All the pairs, with their probabilities.

    Args:
        sizes: Of our rows, as an FWHM; 0 if they are not known.
        radius: Beyond which there is no pair. By default that is a row's size, or REACH errors.
    """
    if radius is not None:
        return _within(ours, theirs, np.full(len(sizes), radius))
    errors = np.hypot(ours.errors, np.quantile(np.append(theirs.errors, 0), 0.99))
    found = _within(ours, theirs, reach := np.maximum(sizes, REACH * errors))
    # Errors that are too small leave true pairs out of reach. A few pairs cannot show that.
    wider = REACH * np.hypot(errors, found.scatter)
    if found.probability.sum() > 20 and np.any(wider > 1.2 * reach):
        return _within(ours, theirs, np.maximum(reach, wider))
    return found


def _within(ours: Places, theirs: Places, reach: np.ndarray) -> Counterparts:
    count = len(reach)
    other, own, offset = pairs_within(theirs.vectors, ours.vectors, reach)
    if not len(own):
        return Counterparts(own, other, offset, offset, np.ones(count), 0.0)

    # No more can be in both catalogues than the sparser one has.
    density, their_density = _densities(ours.vectors, theirs.vectors, reach)
    most = np.minimum(density, their_density)
    room, their_room = ours.real * most / density, (most / their_density)[own] * theirs.real[other]
    room[_beyond_edge(ours.vectors, theirs.vectors, reach)] = 0
    known = ours.errors[own] ** 2 + theirs.errors[other] ** 2
    least, widest = (reach[own] / 1000) ** 2, (np.median(reach) / 3) ** 2
    share, strays, scatter = np.divide(*USUAL_PAIRS), np.divide(*USUAL_STRAYS), widest / 4
    rivals = np.ones(len(own))  # the chance that no other of our rows has claimed theirs
    for _ in range(ROUNDS):
        variance = np.maximum(known + scatter, least)
        close = (1 - strays) * _normal(offset, variance)
        offsets = close + strays * _normal(offset, variance + reach[own] ** 2 / 4)
        odds = (share * room / (1 - share * room))[own] * theirs.real[other] * offsets
        odds /= their_density[own] * (1 - share * their_room)
        # Belief propagation: each side tells the other what its other pairs leave of it.
        claims = odds / (1 + _of_others(own, odds * rivals))
        rivals = 1 / (1 + _of_others(other, claims))
        none = 1 / (1 + np.bincount(own, odds * rivals, count))
        probability = odds * rivals * none[own]

        pairs, near = probability.sum(), probability * close / np.maximum(offsets, 1e-300)
        unmatched = np.sum(none * room * (1 - share) / (1 - share * room))
        share = (pairs + USUAL_PAIRS[0]) / (pairs + unmatched + USUAL_PAIRS[1])
        strays = (pairs - near.sum() + USUAL_STRAYS[0]) / (pairs + USUAL_STRAYS[1])
        weights = near / variance**2
        excess = weights @ (offset**2 / 2 - known) / max(weights.sum(), 1e-300)
        scatter = float(np.clip(excess, 0, widest))
    return Counterparts(own, other, offset, probability, none, scatter**0.5)


def _normal(offset: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.exp(-(offset**2) / (2 * variance)) / (2 * np.pi * variance)


def _of_others(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each pair, the sum over the other pairs of its row."""
    return np.maximum(np.bincount(rows, values)[rows] - values, 0)


def _beyond_edge(ours: np.ndarray, theirs: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Whether each of our rows lies in sky that the other catalogue does not cover."""
    nearest, last = KDTree(theirs).query(ours, [1, NEIGHBOURS])[0].T
    return nearest > np.maximum(GAP * last, reach)


def _densities(
    ours: np.ndarray, theirs: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of both catalogues around each of our rows, per steradian.

    A short list says little of the area that it is from, so it is spread over the other's too.
    """
    trees = KDTree(ours), KDTree(theirs)
    radii = [tree.query(ours, [min(tree.n, NEIGHBOURS)])[0][:, 0] for tree in trees]
    densities = []
    for tree, radius in zip(trees, radii, strict=True):
        if tree.n < NEIGHBOURS:
            radius = np.max([*radii, REACH * reach], axis=0)
        radius = 1.001 * np.maximum(radius, reach)
        densities.append(
            tree.query_ball_point(ours, radius, return_length=True) / (np.pi * radius**2)
        )
    return densities[0], densities[1]
