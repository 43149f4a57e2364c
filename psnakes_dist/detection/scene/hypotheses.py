"""What is at a peak: each hypothesis proposes and fits, and the one with the best odds is taken."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from psnakes_dist.detection.likelihood.gaussians import ELLIPSE, FLUX
from psnakes_dist.detection.likelihood.matched_filter import NO_MAP
from psnakes_dist.detection.likelihood.painting import best_component
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.population.validator import Validator
from psnakes_dist.detection.scene.artefacts import beside_spike, like_others, line, narrow
from psnakes_dist.detection.scene.deblending import (
    FAINTEST,
    crowd,
    ellipse,
    is_resolved,
    pair,
    round_one,
    two_ellipses,
)
from psnakes_dist.detection.scene.own_spectra import better_filter
from psnakes_dist.detection.scene.peaks import MOST_SPECTRA, Validated, refine_in_filter, validate
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.detection.scene.trial import Kind, Outcome, Trial
from psnakes_dist.kernels.spatial_index import SpatialIndex

# Each is given the best outcome so far, which tells it whether it is worth fitting.
SHAPES = (round_one, narrow, line, ellipse, pair, two_ellipses, crowd)
WORTH_WEIGHING = 4.0  # gain in ln L; with less, no shape can make up for its prior
MAYBE_PAIR = -3.0  # ln odds of two points against one shape, from which that is flagged
CLEAR_MISFIT = 8.0  # gain in ln L above which a point is subtracted with its own size


class Choice(NamedTuple):
    trial: Trial
    best: Outcome  # but for noise
    is_real: bool  # whether that is likelier than noise
    maybe_pair: bool  # whether it is one extended source, and two points would do about as well

    def as_source(self) -> Source:
        """The best outcome's first object."""
        seen, psf, best = self.trial.seen, self.trial.psf, self.best
        residual, parts, place = seen.residual, best.objects[0], seen.peak.place
        # What a neighbour's subtraction leaves is wide too, so there a shape proves little.
        trust = (residual.variance_at(*place) / residual.total_variance(*place)) ** 4
        as_point = seen.posterior.ln_evidence + seen.sought.ln_gain
        return Source(
            spectrum=residual.spectrum,
            likelihood=seen.likelihood._replace(weighted=NO_MAP),
            peak=seen.peak,
            free=seen.free,
            posterior=seen.posterior,
            snr=seen.sought.snr,
            wanted=seen.wanted,
            outside_prior=seen.outside_prior,
            parts=parts,
            ln_evidence=as_point + best.ln_odds * best.extended * trust,
            resolution=psf.resolution(min(parts[0].radius, psf.radius_range[1])),
            extended=best.extended,
            maybe_pair=self.maybe_pair,
        )


def select(
    seen: Validated,
    validator: Validator,
    others: SpatialIndex[Source],
    artefacts: Sequence[Component],
) -> Choice:
    """The outcome with the highest odds, of a peak among those things that have been subtracted.

    Beams differ between bands, so a point's spectrum is not that of a wider shape at its place.
    Where such a shape wins, the two are fitted in turn.
    """
    choice = _in_one_filter(Trial(seen, others, artefacts), validator.ln_density)
    for _ in range(MOST_SPECTRA * (choice.best.extended and len(choice.best.objects) == 1)):
        if (better := better_filter(choice.trial.residual, choice.best.objects[0])) is None:
            break
        seen = validate(refine_in_filter(better, *seen.peak.disc), validator)
        choice = _in_one_filter(Trial(seen, others, artefacts), validator.ln_density)
        if choice.best.kind is not Kind.SOURCE or len(choice.best.objects) > 1:
            break
    return choice


def _in_one_filter(trial: Trial, ln_density: float) -> Choice:
    best, as_pair, spectrum = sought(trial), -math.inf, trial.residual.spectrum
    if trial.psf.points:
        for hypothesis in (*SHAPES * _looks_unlike_a_point(trial), like_others, beside_spike):
            for outcome in hypothesis(trial, best):
                as_pair = outcome.ln_odds if hypothesis is pair else as_pair
                best = outcome if outcome.is_told and outcome.ln_odds > best.ln_odds else best
    objects = tuple(
        tuple(own._replace(spectrum=spectrum) for own in parts) for parts in best.objects
    )
    is_real = best.ln_odds + trial.seen.ln_evidence + ln_density > 0 and objects[0][0].flux > 0
    maybe_pair = best.extended and as_pair - best.ln_odds > MAYBE_PAIR
    return Choice(trial, best._replace(objects=objects), is_real, maybe_pair)


def sought(trial: Trial) -> Outcome:
    """A point, or the template that was asked for."""
    posterior, free = trial.seen.posterior, trial.free
    if free.snr**2 - trial.peak.snr**2 > 2 * CLEAR_MISFIT and not is_resolved(trial, trial.round):
        return Outcome(Kind.SOURCE, ((trial.round,),))
    component = best_component(trial.likelihood, posterior.x, posterior.y, posterior.radius)
    return Outcome(Kind.SOURCE, ((component,),))


def _looks_unlike_a_point(trial: Trial) -> bool:
    if trial.free.snr**2 - trial.peak.snr**2 > 2 * WORTH_WEIGHING:
        return True
    if trial.peak.snr**2 < 6 * WORTH_WEIGHING:  # a shape seldom adds a third to (S/N)²
        return False
    halo = [trial.point._replace(radius=3 * trial.point.radius, flux=0.0)] * (
        trial.peak.snr > 2 * FAINTEST
    )
    return trial.gaussians.gain([trial.point, *halo], [ELLIPSE, FLUX]) > WORTH_WEIGHING
