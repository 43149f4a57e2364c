"""The transforms of a band's probes, and how well any change of the stated beam fits them.

Each probe's transform is its own flux times the beam's, so the fluxes are solved for at every step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.beam.points import Points, Shapes
from psnakes_dist.detection.beam.probes import ANGLES, RINGS, SECTORS, WAVENUMBERS
from psnakes_dist.detection.beam.terms import ALL_TERMS, Values, change_of
from psnakes_dist.model.beams import Beam
from psnakes_dist.model.psf.drift import Field, polynomial_terms
from psnakes_dist.model.psf.learnt_beam import BeamChange

EQUALS = 4  # so many of the brightest count alike, since any one of them may be resolved
HALO = 3.0  # the sigma of the halo in a probe's shape, over the beam's
NUDGE = 1e-3  # standard errors, for a derivative
# What a unit of mean variance, of plus and of cross adds to ln of each bin.
SPREADS = -(WAVENUMBERS**2) / 2 * np.array([ANGLES**0, np.cos(2 * ANGLES), np.sin(2 * ANGLES)])
SHAPE_SLOPES = np.array([ANGLES**0, *SPREADS, np.exp(HALO**2 * SPREADS[0])])  # the first, of flux


class Stated(NamedTuple):
    """What is known of a band before any probe."""

    beam: Beam
    is_restored: bool  # whether an imager put the stated Gaussian there
    flux_is_peak: bool  # or else it is the integral


class Fit(NamedTuple):
    values: Values
    chi2: float  # with the prior's
    covariance: np.ndarray

    def propagated(self, function: Callable[[Values], np.ndarray]) -> tuple[float, float]:
        """The mean of a function of the values, and its error, in rms over its entries."""
        numbers, middle = np.concatenate(list(self.values.values())), function(self.values)
        steps = np.linalg.cholesky(self.covariance).T * NUDGE
        moves = [(function(_like(self.values, numbers + step)) - middle) / NUDGE for step in steps]
        return float(np.mean(middle)), math.sqrt(np.mean(np.sum(np.square(moves), axis=0)))


@dataclass(frozen=True)
class Stack:
    """`data` and `weights` are (probe, bin)."""

    stated: Stated
    field: Field
    vectors: np.ndarray
    data: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, probes: np.ndarray, field: Field, stated: Stated, used: BeamChange) -> "Stack":
        """From PROBE rows, which were measured with the change `used`."""
        own = cls(stated, field, probes["vector"], probes["departure"], probes["weight"])
        passed = np.maximum(used.passed(own._eta), 1e-3)
        return replace(
            own, data=own._model(used) + own.data * passed, weights=own.weights / passed**2
        )

    def of_points(self, points: Points, change: BeamChange) -> "Stack":
        """Weighted by the chance of being one, and by how well they agree about such a beam.

        A ring whose probes scatter by more than their errors, as in dust, counts by that scatter.
        """
        shapes, left = self._own_fits(change)
        shares = points.chances / (1 + points.scatter**2 / shapes.covariances[:, 1, 1])
        each = np.sum(self.weights * self._beam**2, axis=1) * shares
        shares = shares * np.minimum(1, np.sort(each)[-EQUALS:][0] / np.maximum(each, 1e-30))
        weights = self.weights * shares[:, None]
        left -= np.sum(weights * left, axis=0) / np.maximum(weights.sum(axis=0), 1e-30)
        chi2, count = (
            own.reshape(-1, RINGS, SECTORS).sum(axis=(0, 2))
            for own in (weights * left**2, (weights > 0) * shares[:, None])
        )
        weights /= np.maximum(chi2 / (count + 1), 1).repeat(SECTORS)
        kept = shares > shares.max() / 1000
        return replace(
            self, vectors=self.vectors[kept], data=self.data[kept], weights=weights[kept]
        )

    @cached_property
    def information(self) -> float:
        """Σ (S/N)²."""
        return float(np.sum(self.weights * self._beam**2 * self._fluxes(self._beam)[:, None] ** 2))

    def shapes(self, change: BeamChange) -> Shapes:
        """Each probe's departure from a beam, to first order."""
        return self._own_fits(change)[0]

    def change(self, values: Values) -> BeamChange:
        return change_of(values, self.stated.beam.sigma, self.field, self._mean_terms)

    def fit(self, start: Values, *more: str) -> Fit:
        """The best values of the terms in `start`, and of some `more`."""
        from scipy.optimize import least_squares

        start = start | {term: np.array([own.mean for own in ALL_TERMS[term]]) for term in more}
        if not start:
            return Fit({}, float(np.sum(self._left({}) ** 2)), np.zeros((0, 0)))
        mean, scatter, *limits = np.transpose([own for term in start for own in ALL_TERMS[term]])

        def left(numbers: np.ndarray) -> np.ndarray:
            return np.r_[self._left(_like(start, numbers)).ravel(), (numbers - mean) / scatter]

        first = np.concatenate(list(start.values()))
        best = least_squares(
            left, first, bounds=limits, x_scale=scatter, method="dogbox", ftol=1e-5
        )
        return Fit(_like(start, best.x), 2 * best.cost, np.linalg.inv(best.jac.T @ best.jac))

    def width(self, values: Values) -> np.ndarray:
        """The FWHM over the stated one."""
        return np.array(self.change(values).beam(self.stated.beam).sigma / self.stated.beam.sigma)

    def fluxes(self, change: BeamChange) -> np.ndarray:
        """Each probe's with such a beam, on a scale of its own."""
        fluxes = self._fluxes(self._model(change))
        if not self.stated.flux_is_peak:
            return fluxes
        widening = change.drift.widening(self.vectors) if change.drift else 0.0
        return fluxes / change.beam(self.stated.beam).area() / (1 + widening / change.sigma**2)

    def misfit(self, values: Values) -> float:
        """The rms share of the beam that the probes' mean departs by, beyond its noise."""
        sums, totals = (
            np.sum(np.sqrt(self.weights) * self._left(values), axis=0),
            self.weights.sum(axis=0),
        )
        chi2 = sums[totals > 0] ** 2 / totals[totals > 0]
        excess = chi2.sum() - len(chi2) - 4 * math.sqrt(2 * len(chi2))
        return math.sqrt(max(excess, 0.0) / self.information)

    @cached_property
    def _eta(self) -> np.ndarray:
        return WAVENUMBERS / (2 * np.pi * self.stated.beam.sigma)

    @cached_property
    def _beam(self) -> np.ndarray:
        return self.stated.beam.transfer(self._eta * np.sin(ANGLES), self._eta * np.cos(ANGLES))

    @cached_property
    def _mean_terms(self) -> np.ndarray:
        return polynomial_terms(self.field.places(self.vectors)).mean(axis=0)

    def _model(self, change: BeamChange) -> np.ndarray:
        spread = np.add(change.spread, change.drift.spread(self.vectors) if change.drift else 0.0)
        round_part = self._beam * change.round_factor(self._eta) * change.passed(self._eta)
        return round_part * np.exp(np.atleast_2d(spread) / change.sigma**2 @ SPREADS)

    def _fluxes(self, model: np.ndarray) -> np.ndarray:
        weighted = self.weights * model
        return np.sum(weighted * self.data, axis=1) / np.sum(weighted * model, axis=1)

    def _left(self, values: Values) -> np.ndarray:
        """In standard errors."""
        model = self._model(self.change(values))
        return np.sqrt(self.weights) * (self.data - self._fluxes(model)[:, None] * model)

    def _own_fits(self, change: BeamChange) -> tuple[Shapes, np.ndarray]:
        """Each probe's shape, and what that leaves."""
        model = self._model(change)
        model = model * self._fluxes(model)[:, None]
        basis = model[:, None] * SHAPE_SLOPES
        weighted = basis * self.weights[:, None]
        covariance = np.linalg.inv(weighted @ basis.mT + 1e-2 * np.eye(len(SHAPE_SLOPES)))
        estimates = covariance @ weighted @ (self.data - model)[..., None]
        left = self.data - model - np.sum(estimates * basis, axis=1)
        return Shapes(estimates[:, 1:, 0], covariance[:, 1:, 1:]), left


def _like(values: Values, numbers: np.ndarray) -> Values:
    ends = np.cumsum([len(own) for own in values.values()])
    return dict(zip(values, np.split(numbers, ends[:-1]), strict=True))
