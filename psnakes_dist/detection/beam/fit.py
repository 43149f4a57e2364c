"""One band's beam, from the probes of all its patches.

A term is added to the stated beam only if the points need it. So with few of them, or with a right
beam, nothing moves.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.beam.points import Points, points_of_any_beam, points_of_that_beam
from psnakes_dist.detection.beam.stack import Fit, Stack, Stated
from psnakes_dist.detection.beam.terms import ALL_TERMS, GAUSSIAN_TERMS, Values, may_add
from psnakes_dist.model.psf.drift import Field
from psnakes_dist.model.psf.learnt_beam import BeamChange, LearntBeam

MOST_PROBES = 240  # the brightest; more add time, and little else
SHOWN = 60  # whose places are kept, for the report
# Of the probes, which must agree; and so many to widen the beam, since the smallest of a field of
# clusters agree too.
LEAST_SHARE, TO_WIDEN = 0.35, 0.75
POINTS_EACH = 2.5  # for each parameter, so that a few unlike sources cannot be made to agree
EACH_PARAMETER = 2.5  # of a term adds this to the χ² that it must gain
# It must also change the beam by this share in rms, and by the points' own scatter. The second is
# added if no source is a point, since barely resolved ones pass for points.
MATTERS, AMONG_RESOLVED = 0.005, 0.08
WIDEST = 1.35  # times the stated FWHM; beyond it, the sources may as well be alike and resolved


class Proof(NamedTuple):
    """What it takes to move a beam."""

    points: float  # at least so many
    gain: float  # in χ², of each term
    ln_odds: float  # against the stated beam with any wider sources resolved
    misfit: float  # the rms share of the beam that the points' stack may still depart by


CLEAR = Proof(6.0, 13.0, 5.0, 0.03)  # about 4σ
SUSPECT = Proof(2.5, 6.0, 0.0, math.inf)  # which is enough to look at more patches


def learn_beam(
    probes: np.ndarray, field: Field, stated: Stated, used: BeamChange | None, proof: Proof
) -> LearntBeam:
    """From some PROBE rows, which were measured with the change `used`.

    The result's `flux_ratio` is over the flux with that.
    """
    brightest = np.argsort(-probes["snr"], kind="stable")[:MOST_PROBES]
    unchanged = BeamChange(stated.beam.sigma)
    every = Stack.of(probes[brightest], field, stated, used := used or unchanged)
    points = points_of_any_beam(every.shapes(used), field.places(every.vectors))
    if not _are_many(points):
        return LearntBeam()
    stack = every.of_points(points, used)
    if (fit := _selected(stack, points, proof)).values:
        points = points_of_that_beam(every.shapes(stack.change(fit.values)))
        rival = points_of_that_beam(every.shapes(unchanged))
        if points.ln_posterior - rival.ln_posterior < proof.ln_odds:
            if not _are_many(points := rival):
                return LearntBeam()
            fit = (stack := every.of_points(points, unchanged)).fit({})

    free = fit if "width" in fit.values else stack.fit(fit.values, "width")
    if stack.misfit(free.values) > proof.misfit:
        return LearntBeam()
    directions = every.vectors[points.chances > 0.5][:SHOWN].tolist()
    width, width_err = free.propagated(stack.width)
    shown = LearntBeam(None, round(points.chances.sum()), width, width_err, directions=directions)
    if not fit.values or (proof is CLEAR and not _is_believable(fit, width, points, stated)):
        return shown

    def flux_ratios(values: Values) -> np.ndarray:
        return stack.fluxes(stack.change(values)) / stack.fluxes(used)

    # The error allows for what the likeliest of the terms that were left out would do.
    if may_add("far wings", free.values) and "far wings" not in free.values:
        free = stack.fit(free.values, "far wings")
    ratio, error = fit.propagated(flux_ratios)
    error = math.hypot(error, flux_ratios(free.values).mean() - ratio)
    return shown._replace(change=stack.change(fit.values), flux_ratio=ratio, flux_err=error / ratio)


def _is_believable(fit: Fit, width: float, points: Points, stated: Stated) -> bool:
    """Whether it is the beam that has this change, and not the sources."""
    grown = float(fit.values["width"][0]) if "width" in fit.values else 0.0
    if stated.is_restored and grown < 0:  # they were never cleaned, and their peak is their flux
        return False
    is_wider = grown > 0 or "wings" in fit.values or "airy" in fit.values
    return width < WIDEST and not (is_wider and points.chances.mean() < TO_WIDEN)


def _are_many(points: Points) -> bool:
    return bool(points.chances.sum() > 0.9 and points.chances.mean() > LEAST_SHARE)


def _selected(stack: Stack, points: Points, proof: Proof) -> Fit:
    """Add the term that gains most, while any is needed, and drop any that no longer is."""
    matters = MATTERS + AMONG_RESOLVED * (1 - points.chances.mean()) + points.scatter
    most = points.chances.sum() / POINTS_EACH * (points.chances.sum() >= proof.points)

    def surplus(term: str, without: Fit, fit: Fit) -> float:
        needed = proof.gain + EACH_PARAMETER * len(ALL_TERMS[term])
        if term != "far wings":  # they are faint, however much light they hold
            needed = max(needed, matters**2 * stack.information)
        return without.chi2 - fit.chi2 - needed

    untried, best = dict(GAUSSIAN_TERMS if stack.stated.is_restored else ALL_TERMS), stack.fit({})
    while rivals := {
        term: stack.fit(best.values, term)
        for term, parameters in untried.items()
        if may_add(term, best.values) and len(best.covariance) + len(parameters) <= most
    }:
        term = max(rivals, key=lambda term: surplus(term, best, rivals[term]))
        if surplus(term, best, rivals[term]) < 0:
            break
        best, earlier = rivals[term], best.values
        del untried[term]
        for other in earlier:
            rest = stack.fit({name: own for name, own in best.values.items() if name != other})
            best = rest if surplus(other, rest, best) < 0 else best
    return best
