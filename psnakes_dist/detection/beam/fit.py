"""One band's beam, from the probes of all its patches.

Each probe's transform is its own flux times the beam's. A term is added to the stated beam only if
the points need it, so with few of them, or with a right beam, nothing moves.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.beam.points import chances_of_points
from psnakes_dist.detection.beam.probes import ANGLES, WAVENUMBERS
from psnakes_dist.detection.beam.terms import ALL_TERMS, GAUSSIAN_TERMS, change_of, may_add
from psnakes_dist.model.beams import Beam
from psnakes_dist.model.drift import Field, polynomial_terms
from psnakes_dist.model.learnt_beam import BeamChange, LearntBeam

MOST_PROBES = 240  # the brightest; more add time, and little else
SHOWN = 60  # whose places are kept, for the report
FEWEST_POINTS, LEAST_SHARE = 5.0, 0.35  # of the probes, which must agree
POINTS_EACH = 2.5  # for each parameter, so that a few unlike sources cannot be made to agree
# A term must gain this much in χ², and so much more for each parameter: about 4σ. Less is enough to
# look at more patches.
CLEAR, SUSPECT, EACH_PARAMETER = 13.0, 6.0, 2.5
# It must also change the beam by this share, in rms. The second is added if no source is a point,
# since barely resolved ones pass for points.
MATTERS, AMONG_RESOLVED = 0.005, 0.04
UNEXPLAINED = 0.03  # of the beam, in rms; if the points' stack departs by more, no term fits it
WIDEST = 1.35  # times the stated FWHM; beyond it, the sources may as well be alike and resolved
HALO = 3.0  # the sigma of the halo in a probe's shape, over the beam's

# What a unit of mean variance, of plus and of cross adds to ln of each bin.
SPREADS = -(WAVENUMBERS**2) / 2 * np.array([1 + 0 * ANGLES, np.cos(2 * ANGLES), np.sin(2 * ANGLES)])
Values = dict[str, np.ndarray]  # of each term's parameters


class Stated(NamedTuple):
    """What is known of a band before any probe."""

    beam: Beam
    is_restored: bool  # whether an imager put the stated Gaussian there
    flux_is_peak: bool  # or else it is the integral


class Fit(NamedTuple):
    values: Values
    chi2: float  # with the prior's
    covariance: np.ndarray


def learn_beam(
    probes: np.ndarray, field: Field, stated: Stated, used: BeamChange | None, is_final: bool
) -> LearntBeam:
    """From PROBE rows, which were measured with the change `used`.

    Unless it `is_final`, a term that is only suspected is adopted too.
    """
    if not len(probes := probes[np.argsort(-probes["snr"], kind="stable")[:MOST_PROBES]]):
        return LearntBeam()
    stack = _Stack(probes, field, stated, used or BeamChange(stated.beam.sigma))
    chances = chances_of_points(*stack.shapes(), field.places(probes["vector"]))
    count, share = float(chances.sum()), float(chances.mean())
    if count < 1 or share < LEAST_SHARE:
        return LearntBeam()
    stack = stack.of_points(chances)
    matters = (MATTERS + AMONG_RESOLVED * (1 - share)) ** 2 * stack.information
    most = 0 if count < FEWEST_POINTS else count / POINTS_EACH
    fit = _selected(stack, CLEAR if is_final else SUSPECT, matters, most)
    free = fit if "width" in fit.values else stack.fit(fit.values, "width")
    width, width_err = stack.propagated(free, stack.width)
    if stack.misfit(free.values) > UNEXPLAINED:
        return LearntBeam()
    directions = probes["vector"][chances > 0.5][:SHOWN].tolist()
    learnt = LearntBeam(None, round(count), width, width_err, directions=directions)
    if width > WIDEST or not fit.values:
        return learnt
    ratio, error = stack.propagated(fit, stack.flux_ratios)
    return learnt._replace(
        change=stack.change(fit.values), flux_ratio=ratio, flux_err=error / ratio
    )


def _selected(stack: "_Stack", least_gain: float, matters: float, most: float) -> Fit:
    """Add the term that gains most, while any is needed, and drop any that no longer is."""

    def surplus(term: str, without: Fit, fit: Fit) -> float:
        needed = least_gain + EACH_PARAMETER * len(ALL_TERMS[term])
        return without.chi2 - fit.chi2 - max(needed, matters)

    terms, best, tried = (
        GAUSSIAN_TERMS if stack.stated.is_restored else ALL_TERMS,
        stack.fit({}),
        set[str](),
    )
    while rivals := {
        term: stack.fit(best.values, term)
        for term in terms
        if may_add(term, best.values)
        and term not in tried
        and len(best.covariance) + len(terms[term]) <= most
    }:
        term = max(rivals, key=lambda term: surplus(term, best, rivals[term]))
        if surplus(term, best, rivals[term]) < 0:
            break
        best, earlier = rivals[term], best.values
        tried.add(term)
        for other in earlier:
            rest = stack.fit({name: own for name, own in best.values.items() if name != other})
            best = rest if surplus(other, rest, best) < 0 else best
    return best


class _Stack:
    """The probes' transforms, as (probe, bin), and any beam's beside them."""

    def __init__(self, probes: np.ndarray, field: Field, stated: Stated, used: BeamChange):
        self._probes, self._field, self.stated, self._used = probes, field, stated, used
        self._sigma, self._vectors = stated.beam.sigma, probes["vector"]
        self._eta = WAVENUMBERS / (2 * np.pi * self._sigma)
        self._beam = stated.beam.transfer(self._eta * np.sin(ANGLES), self._eta * np.cos(ANGLES))
        self._mean_terms = polynomial_terms(field.places(self._vectors)).mean(axis=0)
        passed = np.maximum(used.passed(self._eta), 1e-3)
        self._data = self._transforms(used) + probes["departure"] * passed
        self._weights = probes["weight"] / passed**2

    def of_points(self, chances: np.ndarray) -> "_Stack":
        """With each probe weighted by its chance of being one."""
        probes = self._probes.copy()
        probes["weight"] *= chances[:, None]
        return _Stack(probes[chances > chances.max() / 20], self._field, self.stated, self._used)

    @cached_property
    def information(self) -> float:
        """Σ (S/N)²."""
        return float(np.sum(self._weights * self._transforms(self._used) ** 2))

    def shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each probe's departure from the beam that was used, to first order, and its covariance."""
        slopes = np.array([1 + 0 * ANGLES, *SPREADS, np.exp(HALO**2 * SPREADS[0])])
        basis = (model := self._transforms(self._used))[:, None] * slopes
        weighted = basis * self._weights[:, None]
        covariance = np.linalg.inv(weighted @ basis.mT + 1e-2 * np.eye(len(slopes)))
        estimates = covariance @ weighted @ (self._data - model)[..., None]
        return estimates[:, 1:, 0], covariance[:, 1:, 1:]

    def change(self, values: Values) -> BeamChange:
        return change_of(values, self._sigma, self._field, self._mean_terms)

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
            left, first, bounds=limits, x_scale=scatter, method="dogbox", ftol=1e-5, xtol=1e-4
        )
        return Fit(_like(start, best.x), 2 * best.cost, np.linalg.inv(best.jac.T @ best.jac))

    def propagated(self, fit: Fit, function: Callable[[Values], np.ndarray]) -> tuple[float, float]:
        """The mean of a function of the values, and its error, in rms over its entries."""
        numbers, middle = np.concatenate(list(fit.values.values())), function(fit.values)
        steps = np.linalg.cholesky(fit.covariance).T / 10
        moves = [function(_like(fit.values, numbers + step)) - middle for step in steps]
        return float(np.mean(middle)), 10 * math.sqrt(np.mean(np.sum(np.square(moves), axis=0)))

    def width(self, values: Values) -> np.ndarray:
        """The FWHM over the stated one."""
        return np.array(self.change(values).beam(self.stated.beam).sigma / self._sigma)

    def flux_ratios(self, values: Values) -> np.ndarray:
        """Each probe's flux, over that with the stated beam."""
        change = self.change(values)
        ratios = self._fluxes(self._transforms(change)) / self._fluxes(self._beam)
        if not self.stated.flux_is_peak:
            return ratios
        widening = change.drift.widening(self._vectors) if change.drift else 0.0
        area = change.beam(self.stated.beam).area() * (1 + widening / self._sigma**2)
        return ratios * self.stated.beam.area() / area

    def misfit(self, values: Values) -> float:
        """The rms share of the beam that the probes' mean departs by, beyond its noise."""
        roots = np.sqrt(self._weights)
        totals = np.sum(self._weights, axis=0)
        chi2 = np.sum(roots * self._left(values), axis=0)[totals > 0] ** 2 / totals[totals > 0]
        excess = chi2.sum() - len(chi2) - 4 * math.sqrt(2 * len(chi2))
        return math.sqrt(max(excess, 0.0) / self.information)

    def _transforms(self, change: BeamChange) -> np.ndarray:
        spread = np.add(change.spread, change.drift.spread(self._vectors) if change.drift else 0.0)
        round_part = self._beam * change.round_factor(self._eta) * change.passed(self._eta)
        return round_part * np.exp(np.atleast_2d(spread) / self._sigma**2 @ SPREADS)

    def _fluxes(self, model: np.ndarray) -> np.ndarray:
        weighted = self._weights * model
        return np.sum(weighted * self._data, axis=1) / np.sum(weighted * model, axis=1)

    def _left(self, values: Values) -> np.ndarray:
        """In standard errors."""
        model = self._transforms(self.change(values))
        return np.sqrt(self._weights) * (self._data - self._fluxes(model)[:, None] * model)


def _like(values: Values, numbers: np.ndarray) -> Values:
    ends = np.cumsum([len(own) for own in values.values()])
    return dict(zip(values, np.split(numbers, ends[:-1]), strict=True))
