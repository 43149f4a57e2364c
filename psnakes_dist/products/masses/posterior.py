"""One cluster's mass, from its Y at each size and its redshift.

At the true size the measured Y is Gaussian about the true one. The likelihood of a mass is that
Gaussian, at the size that goes with the mass, over the relation's scatter. How well each size fits
is not used, since a bright cluster is never quite of the template's shape.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import logsumexp, softmax

from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.model.scaling import KEV_POWER, PIVOT, ScalingRelation
from psnakes_dist.products.band_weights import KEVS

LN_MASSES = np.log(np.geomspace(1e12, 1e16, 400))  # solar; the crossing is sought among them
BEYOND = 1.5  # the factor by which a size may lie outside those that were measured
MASS_STEPS = np.linspace(-8, 4, 49)  # in errors from the crossing; the mass function pulls down
SCATTER_STEPS = np.linspace(-5, 5, 21)  # in the width of what is integrated over the scatter
# Redshifts that stand for a Gaussian error, in its sigmas, and their weights.
Z_STEPS, Z_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Pivots(NamedTuple):
    """A cluster of mass PIVOT, at each of some redshifts. Other masses scale from it."""

    z: np.ndarray
    theta500: np.ndarray
    y500: np.ndarray
    kev: np.ndarray
    ln_weight: np.ndarray  # of that redshift: its likelihood, times the volume there

    @classmethod
    def around(cls, z: np.ndarray, z_err: np.ndarray, relation: ScalingRelation) -> "Pivots":
        """(cluster, Z_STEPS). Redshifts that are not above 0 get no weight."""
        each, mass = z[:, None] + z_err[:, None] * Z_STEPS, np.array(PIVOT)
        possible, each = each > 0, np.where(each > 0, each, z[:, None])
        volume = relation.cosmology.differential_comoving_volume(each).value
        return cls(
            each,
            relation.theta500(mass, each),
            relation.y500(mass, each),
            relation.kev(mass, each),
            np.where(possible, np.log(Z_WEIGHTS * volume), -np.inf),
        )

    def at(self, index: int) -> "Pivots":
        return Pivots._make(own[index] for own in self)


class Mass(NamedTuple):
    """Masses and their errors are in solar masses."""

    mass: float
    error: float
    total_error: float
    uncorrected: float  # these three where the measured Y500(θ500) crosses the relation's
    theta500: float
    y500: float


class Cluster:
    """A row whose `curves` are rising sizes in arcmin, and Y500 and its error there, in arcmin².

    `responses` are its measured Y over the true one, at each of KEVS.
    """

    def __init__(self, curves: np.ndarray, responses: np.ndarray, relation: ScalingRelation):
        sizes, y500, errors = curves
        self._curve = make_interp_spline(np.log(sizes), np.c_[y500 / errors, np.log(errors)], k=1)
        self._sizes = sizes[0] / BEYOND, sizes[-1] * BEYOND
        self._responses, self._relation = responses, relation

    def mass(self, pivots: Pivots, ln_counts: Callable[..., np.ndarray]) -> Mass | None:
        """None if no mass at its own redshift has a size near those that were measured.

        Args:
            pivots: At its Z_STEPS.
            ln_counts: The ln of the mass function, of z and ln M500.
        """
        middle = pivots.at(len(Z_STEPS) // 2)
        if (crossing := self._crossing(middle)) is None:
            return None
        each = [(middle, crossing)]
        if np.ptp(pivots.z):
            others = map(pivots.at, np.flatnonzero(np.isfinite(pivots.ln_weight)).tolist())
            each = [(own, self._crossing(own) or crossing) for own in others]

        def moments(scatter: float) -> tuple[float, float]:
            """The posterior's mean and standard deviation of ln M500."""
            ln_masses, ln_densities = [], []
            for own, (centre, error, per_ln_y) in each:
                width = np.hypot(error, scatter * per_ln_y)
                ln_masses.append(grid := centre + width * MASS_STEPS)
                ln_prior = own.ln_weight + ln_counts(own.z, grid)[0] + np.log(width)
                ln_densities.append(ln_prior + self._ln_likelihood(own, grid, scatter))
            weights, values = softmax(np.ravel(ln_densities)), np.ravel(ln_masses)
            return weights @ values, np.sqrt(np.cov(values, aweights=weights, ddof=0))

        (mean, total), ratio = moments(self._relation.scatter), np.exp(crossing[0]) / PIVOT
        return Mass(
            mass := float(np.exp(mean)),
            mass * min(moments(0.0)[1], total),
            mass * total,
            ratio * PIVOT,
            float(middle.theta500 * np.cbrt(ratio)),
            float(middle.y500 * ratio**self._relation.slope),
        )

    def _snrs(self, pivot: Pivots, ln_mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the size of each mass: the S/N that is measured, and the one that it would have."""
        ratio = np.exp(ln_mass) / PIVOT
        measured, ln_error = self._curve(np.log(pivot.theta500 * np.cbrt(ratio))).T
        response = np.interp(pivot.kev * ratio ** (1 / KEV_POWER), KEVS, self._responses)
        return measured, response * pivot.y500 * ratio**self._relation.slope / np.exp(ln_error)

    def _crossing(self, pivot: Pivots) -> tuple[float, float, float] | None:
        """The ln M500 at which those agree, its error, and its change with ln Y."""
        theta = pivot.theta500 * np.cbrt(np.exp(LN_MASSES) / PIVOT)
        ln_mass = LN_MASSES[(theta > self._sizes[0]) & (theta < self._sizes[1])]
        if len(ln_mass) < 2:
            return None
        measured, expected = self._snrs(pivot, ln_mass)
        if not (excess := expected - measured)[0] < 0 < excess[-1]:
            return None
        after = int(np.argmax(excess > 0))
        step = slice(after - 1, after + 1)
        error = float(np.diff(ln_mass[step])[0] / np.diff(excess[step])[0])
        return (
            float(np.interp(0, excess[step], ln_mass[step])),
            error,
            error * expected[step].mean(),
        )

    def _ln_likelihood(self, pivot: Pivots, ln_mass: np.ndarray, scatter: float) -> np.ndarray:
        """Of each mass. One that would be far too faint for the search is no cause of this peak."""
        measured, expected = (np.maximum(own, 1e-3)[:, None] for own in self._snrs(pivot, ln_mass))
        scatter = max(scatter, 1e-4)
        # The steps in ln Y are centred where the scatter and the noise together are likeliest.
        width = (measured**2 + scatter**-2) ** -0.5
        steps = np.log(measured / expected) * (measured * width) ** 2 + width * SCATTER_STEPS
        true = expected * np.exp(steps)
        ln_terms = np.log(width) - ((steps / scatter) ** 2 + (measured - true) ** 2) / 2
        return logsumexp(
            ln_terms - 1e3 * (true < np.minimum(SNR_PRIOR.lower, measured / 2)), axis=1
        )
