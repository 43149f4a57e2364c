"""Which probes are points.

A resolved source is only ever wider than the beam, and no two are alike. So the points are the lower
envelope of the sizes, where many agree. That is a mixture, fitted by expectation and maximisation.
"""

import numpy as np
from scipy.special import logsumexp

from psnakes_dist.model.drift import polynomial_terms, radial_spread

# A probe's shape is its mean variance, plus and cross, over the beam's, and the flux of a halo.
# Each kind has a mean shape and a scatter about it. The first is a point, and the last an artefact.
SIZES = np.array([0.0, 0.12, 0.3, 0.8, 2.0, -0.3])
MEANS = np.outer(SIZES, [1.0, 0.0, 0.0, 0.0])
SCATTERS = np.outer(np.abs(SIZES), [0.6, 0.4, 0.4, 0.7]) + np.array([0.005, 0.005, 0.005, 0.02])
PRIOR_COUNTS = np.array([4.0, 0.3, 0.3, 0.3, 0.3, 0.1])  # points are the likeliest by far
ARTEFACTS = 0.02  # their share, at most
STARTS = (0.0, 0.15, 1.0)  # scatters that points are allowed at first, each for one try
TURNS, COOLING = 14, 0.55
FIRST_ORDER = 0.12  # shapes are linear estimates, which scatter by this share of a common offset


def chances_of_points(
    shapes: np.ndarray, covariances: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """For each probe.

    Args:
        shapes, covariances: (probe, 4) and (probe, 4, 4), of its departure from some beam.
        places: (probe, 3), in a `Field`. The points' shape may change smoothly with them.
    """
    design, prior = _design(places)
    tries = (_fit(shapes, covariances, design, prior, start) for start in STARTS)
    return max(tries, key=lambda result: result[0])[1]


def _design(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(probe, 4, coefficient) for the points' shape, and each coefficient's prior scatter."""
    terms, unit = polynomial_terms(places), np.eye(4)
    columns = [(np.outer(terms[:, 0], unit[at]), 0.3) for at in range(4)]
    columns += [(np.outer(terms[:, n], unit[0]), 0.12) for n in (1, 2, 3)]
    columns += [(np.outer(terms[:, n], unit[at]), 0.04) for n in (1, 2, 3) for at in (1, 2)]
    columns += [(np.outer(own, unit[0]), 0.04) for own in terms.T[4:]]
    columns.append((np.c_[radial_spread(places), np.zeros(len(places))], 0.25))
    return np.stack([own for own, _ in columns], axis=-1), np.array([own for _, own in columns])


def _fit(
    shapes: np.ndarray, covariances: np.ndarray, design: np.ndarray, prior: np.ndarray, start: float
) -> tuple[float, np.ndarray]:
    """The ln posterior at one maximum, and the chances there."""
    coefficients, shares = np.zeros(len(prior)), PRIOR_COUNTS / PRIOR_COUNTS.sum()
    for turn in range(TURNS):
        offsets = design @ coefficients
        slack = (start * COOLING**turn) ** 2 + (FIRST_ORDER * offsets) ** 2
        spread = (SCATTERS[:, None] ** 2 + slack)[..., None] * np.eye(4) + covariances
        left, precision = shapes - offsets - MEANS[:, None], np.linalg.inv(spread)
        chi2 = np.einsum("kni,knij,knj->kn", left, precision, left)
        joint = np.log(shares)[:, None] - (chi2 + np.linalg.slogdet(spread)[1]) / 2
        each = logsumexp(joint, axis=0)
        chances = np.exp(joint - each)
        counts = chances.sum(axis=1) + PRIOR_COUNTS
        counts[-1] = min(counts[-1], ARTEFACTS * counts.sum())
        shares = counts / counts.sum()
        weighted = np.einsum("kn,knij->nij", chances, precision) @ design
        normal = np.einsum("nia,nib->ab", design, weighted) + np.diag(prior**-2)
        pull = np.einsum("kn,knij,knj->ni", chances, precision, left)
        slope = np.einsum("nia,ni->a", design, pull) - coefficients / prior**2
        coefficients = coefficients + np.linalg.solve(normal, slope)
    prior_terms = PRIOR_COUNTS @ np.log(shares) - np.sum((coefficients / prior) ** 2) / 2
    return float(each.sum() + prior_terms), chances[0]
