"""What is at a peak: each hypothesis proposes and fits, and the one with the best odds is taken."""

from psnakes_dist.detection.likelihood.gaussians import ELLIPSE, FLUX
from psnakes_dist.detection.likelihood.painting import best_component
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
from psnakes_dist.detection.scene.trial import Kind, Outcome, Trial

# Each is given the best outcome so far, which tells it whether it is worth fitting.
SHAPES = (round_one, narrow, line, ellipse, pair, two_ellipses, crowd)
WORTH_WEIGHING = 4.0  # gain in ln L; with less, no shape can make up for its prior
CLEAR_MISFIT = 8.0  # gain in ln L above which a point is subtracted with its own size


def select(trial: Trial, ln_density: float) -> tuple[Outcome, Outcome]:
    """The outcome with the highest odds; and the best but for noise.

    Args:
        ln_density: Of the sources that are sought, per pixel.
    """
    best = sought(trial)
    if trial.psf.points:
        for hypothesis in (*SHAPES * _looks_unlike_a_point(trial), like_others, beside_spike):
            best = max([best, *hypothesis(trial, best)], key=lambda outcome: outcome.ln_odds)
    noise = Outcome(Kind.NOISE, (), -trial.seen.posterior.ln_evidence, -ln_density)
    return best if best.ln_odds > noise.ln_odds and best.objects[0][0].flux > 0 else noise, best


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
