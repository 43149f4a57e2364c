"""Which probes are points.

A resolved source is only ever wider than the beam, and no two are alike. So the points are the
lower envelope of the sizes, where many agree. That is a mixture, fitted by expectation and
maximisation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from psnakes_dist.model.psf.drift import polynomial_terms, radial_spread

# A probe's shape is its mean variance, plus and cross, over the beam's, and the flux of a halo.
# Each kind has a mean shape and a scatter about it. The first is a point, and the last an artefact.
SIZES = np.array([0.0, 0.12, 0.3, 0.8, 2.0, -0.3])
MEANS = np.outer(SIZES, [1.0, 0.0, 0.0, 0.0])
SCATTERS = np.outer(np.abs(SIZES), [0.6, 0.4, 0.4, 3.0])
PRIOR_COUNTS = np.array([4.0, 0.3, 0.3, 0.3, 0.3, 0.1])  # points are the likeliest by far
ARTEFACTS = 0.02  # their share, at most
# Real points differ too, as the scans that crossed them do. These are the scatters that are tried.
OWN_SCATTERS = np.geomspace(0.004, 0.15, 12)
OF_EACH = np.array([1.0, 1.0, 1.0, 4.0])  # part of a shape, over that
STARTS = (0.0, 0.15, 1.0)  # further scatters that points are allowed at first, each for one try
TURNS, COOLING = 14, 0.55
FIRST_ORDER = 0.12  # shapes are linear estimates, which scatter by this share of a common offset


class Shapes(NamedTuple):
    """The probes' departures from some beam."""

    values: np.ndarray  # (probe, 4)
    covariances: np.ndarray


class Points(NamedTuple):
    ln_posterior: float
    chances: np.ndarray  # that each probe is one
    scatter: float  # one of OWN_SCATTERS


def points_of_any_beam(shapes: Shapes, places: np.ndarray) -> Points:
    """Their common shape is free, and may change smoothly with their `places` in a `Field`."""
    terms, unit = polynomial_terms(places), np.eye(4)
    # Each coefficient's effect on the shapes, times its prior scatter.
    columns = [0.3 * np.outer(terms[:, 0], own) for own in unit]
    columns += [0.12 * np.outer(own, unit[0]) for own in terms.T[1:4]]
    columns += [0.04 * np.outer(own, part) for own in terms.T[1:4] for part in unit[1:3]]
    columns += [0.04 * np.outer(own, unit[0]) for own in terms.T[4:]]
    columns.append(0.25 * np.c_[radial_spread(places), np.zeros(len(places))])
    tries = (_fit(shapes, np.stack(columns, axis=-1), start) for start in STARTS)
    return max(tries, key=lambda points: points.ln_posterior)


def points_of_that_beam(shapes: Shapes) -> Points:
    """They have the shape of the beam that the departures are from."""
    return _fit(shapes, np.zeros((*shapes.values.shape, 0)), 0.0)


def _fit(shapes: Shapes, design: np.ndarray, start: float) -> Points:
    """One maximum. `design` is (probe, 4, coefficient), for coefficients of unit prior scatter."""
    coefficients, shares = np.zeros(design.shape[-1]), PRIOR_COUNTS / PRIOR_COUNTS.sum()
    for turn in range(TURNS):
        offsets = design @ coefficients
        slack = (start * COOLING**turn) ** 2 + (FIRST_ORDER * offsets) ** 2
        variances = np.diagonal(shapes.covariances, axis1=1, axis2=2) + slack
        scatter = _own_scatter(shapes.values - offsets, variances)
        slack = slack + (scatter * OF_EACH) ** 2 + SCATTERS[:, None] ** 2
        spread = slack[..., None] * np.eye(4) + shapes.covariances
        left, precision = shapes.values - offsets - MEANS[:, None], np.linalg.inv(spread)
        chi2 = np.einsum("kni,knij,knj->kn", left, precision, left)
        joint = np.log(shares)[:, None] - (chi2 + np.linalg.slogdet(spread)[1]) / 2
        each = logsumexp(joint, axis=0)
        chances = np.exp(joint - each)

        counts = chances.sum(axis=1) + PRIOR_COUNTS
        counts[-1] = min(counts[-1], ARTEFACTS * counts.sum())
        shares = counts / counts.sum()
        weighted = np.einsum("kn,knij->nij", chances, precision) @ design
        normal = np.einsum("nia,nib->ab", design, weighted) + np.eye(len(coefficients))
        pull = np.einsum("kn,knij,knj->ni", chances, precision, left)
        slope = np.einsum("nia,ni->a", design, pull) - coefficients
        coefficients = coefficients + np.linalg.solve(normal, slope)
    ln_prior = PRIOR_COUNTS @ np.log(shares) - coefficients @ coefficients / 2
    return Points(float(each.sum() + ln_prior), chances[0], scatter)


def _own_scatter(shapes: np.ndarray, variances: np.ndarray) -> float:
    """From the plus and cross of the probes that are no wider than the beam, and so unresolved."""
    narrow = shapes[:, 0] < np.sqrt(variances[:, 0])
    total = variances[narrow, 1:3].ravel() + OWN_SCATTERS[:, None] ** 2
    chi2 = np.minimum(shapes[narrow, 1:3].ravel() ** 2 / total, 4.0**2)
    return float(OWN_SCATTERS[np.argmin(np.sum(chi2 + np.log(total), axis=1))])
