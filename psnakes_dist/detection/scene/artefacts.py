"""The hypotheses that a peak is no part of the sky: narrower than the beam, or a straight line."""

import math
from collections.abc import Iterator

import numpy as np

from psnakes_dist.detection.likelihood.gaussians import POINT
from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import ROUND_WINDOW
from psnakes_dist.detection.observation.spikes import SPIKE
from psnakes_dist.detection.scene.trial import Kind, Outcome, Trial

LN_PRIOR = math.log(1 / 100)  # of an artefact, against a point
NARROW = 0.35  # of the beam's variance; a hit of one pixel has a tenth
MOST_SHAPES = 8  # of a patch's brightest hits, that a fainter peak is compared with
LONG = 8.0  # FWHM; a shorter line may be a galaxy that is seen edge-on, or a jet


def narrow(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """A hit with its tail, or a piece of a bad row, as an ellipse in any direction."""
    if trial.residual.background.is_smoothed:  # whatever was narrower is so no longer
        return
    (fitted,) = trial.any_ellipse.components
    if _over_beam(trial, fitted.axes[0]) < NARROW:
        # A beam that was stated too wide makes sources narrow too, but leaves them round.
        as_round = trial.gain(trial.free.snr**2 / (2 * trial.tempering))
        ln_evidence = trial.ln_evidence(trial.any_ellipse) - as_round * (
            trial.free.radius < trial.peak.radius
        )
        yield Outcome(Kind.ARTEFACT, ((fitted,),), ln_evidence, LN_PRIOR)


def like_others(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """A faint hit, with the shape and the direction of those that the patch has shown."""
    hits = [own for own in trial.artefacts if not (own.is_line or own.is_round)]
    if len(hits) > 1 and best.kind is Kind.SOURCE and trial.peak.snr > 0:
        (x, y), flux = trial.peak.place, trial.point.flux
        starts = (own._replace(x=x, y=y, flux=flux) for own in hits[:MOST_SHAPES])
        fits = [trial.gaussians.fit([start], POINT, trial.limits) for start in starts]
        gains = np.array([trial.gain(fitted.ln_likelihood) for fitted in fits])
        ln_evidence = float(np.logaddexp.reduce(gains)) - math.log(len(fits))
        ln_prior = math.log(len(hits) / (len(hits) + len(trial.others)))
        yield Outcome(
            Kind.ARTEFACT, (tuple(fits[gains.argmax()].components),), ln_evidence, ln_prior
        )


def beside_spike(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """What is left of a hit whose brightest pixels were masked. That leaves it blunt and modest.

    Its prior is high, since few sources lie so near to such a pixel by chance.
    """
    spikes, fwhm = trial.residual.apodised.spikes, trial.psf.resolution(trial.peak.radius)
    if spikes is None or trial.peak.snr > 2 * SPIKE:
        return
    if np.hypot(*(spikes - trial.peak.place).T).min() < fwhm:
        yield Outcome(Kind.ARTEFACT, ((trial.point,),), 0.0, -LN_PRIOR / 2)


def line(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """A bad row or a track: even along its length, and no wider than the beam."""
    (fitted,), psf = trial.any_ellipse.components, trial.psf
    minor, major = fitted.axes
    if psf.sigma(minor) > 1.5 * psf.smallest_sigma or major < 2 * max(
        psf.smallest_sigma, minor / 1.5
    ):
        return
    shortest, width = LONG * psf.resolution(trial.peak.radius), min(minor, 1.1 * trial.peak.radius)
    # It must go on for half of that at least, to one side or the other.
    steps = np.linspace(-shortest / 2, shortest / 2, 9)[:, None] / math.hypot(*fitted.half_length)
    seen = _sums(
        trial.likelihood.weighted, fitted.place + steps * fitted.half_length, psf.sigma(width)
    )
    if max(seen[:4].min(), seen[5:].min(), seen[1:-1].min()) < seen[4] / 4:
        return
    component, ln_likelihood = _fit_line(trial, fitted, width)
    (x, y), (dx, dy) = component.place, component.half_length
    # One that runs into the patch's border may go on there, so half the length will do.
    is_cut = min(trial.residual.information_share(x + s * dx, y + s * dy) for s in (1, -1)) < 0.9
    if ln_likelihood and 2 * math.hypot(dx, dy) * (1 + is_cut) > shortest:
        # It has as many parameters as the ellipse, and under the taper it looks like that.
        ln_likelihood = max(ln_likelihood, is_cut * trial.any_ellipse.ln_likelihood)
        ln_evidence = trial.ln_evidence(trial.any_ellipse._replace(ln_likelihood=ln_likelihood))
        yield Outcome(Kind.ARTEFACT, ((component,),), ln_evidence, LN_PRIOR * (not is_cut))


def continues(line: Component, place: tuple[float, float], fwhm: float) -> bool:
    """Whether a place lies on a line's axis, at one of its ends or a little beyond."""
    (dx, dy), x, y = line.half_length, place[0] - line.x, place[1] - line.y
    half = math.hypot(dx, dy)
    beyond = abs(x * dx + y * dy) / half - half
    return abs(x * dy - y * dx) / half < fwhm / 2 and -fwhm < beyond < LONG * fwhm / 2


def _over_beam(trial: Trial, radius: float) -> float:
    """An axis's variance before resampling, over a point's; 1 if the pixels are too coarse."""
    resampling = trial.psf.smoothing**2
    own, beam = (trial.psf.profile.base + r**2 - resampling for r in (radius, trial.peak.radius))
    return own / beam if beam > resampling else 1.0


def _fit_line(trial: Trial, start: Component, width: float) -> tuple[Component, float]:
    """The line through an ellipse's middle whose ends, offset and direction fit best, and ln L.

    That is 0 if a quarter of it has under half its mean: it then strings other things together.
    """
    weighted, base, kernel, variance = trial.gaussians
    sigma, reach = math.sqrt(base + width**2), min(weighted.shape) // 2
    steps, middle = np.arange(-reach, reach + 1.0), np.array(start.place)
    turn = math.atan2(start.cross, start.plus) / 2
    for _ in range(5):
        way, across = np.array(
            [[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]
        )
        left, seen, right = (
            _sums(weighted, middle + steps[:, None] * way + side * across, sigma)
            for side in (-sigma / 2, 0.0, sigma / 2)
        )
        # tᵀN⁻¹t of each number of steps, from the overlap of two steps at each lag.
        lags = _sums(kernel, np.arange(len(steps))[:, None] * way, math.sqrt(2) * sigma)
        norms = np.maximum(np.cumsum(2 * np.cumsum(lags) - lags[0]), lags[0])
        back, on = np.cumsum(seen[reach::-1]), np.cumsum(seen[reach:]) - seen[reach]
        counts = np.add.outer(np.arange(reach + 1), np.arange(reach + 1))
        snr = np.add.outer(back, on) / np.sqrt(norms[counts] * variance)
        before, after = divmod(int(snr.argmax()), reach + 1)
        used, count = slice(reach - before, reach + after + 1), before + after + 1
        flux = count * seen[used].sum() / norms[count - 1]
        stretch, centre = count**2 / 24, middle + (after - before) / 2 * way
        shape = stretch * math.cos(2 * turn), stretch * math.sin(2 * turn)
        fitted = Component(
            centre.item(0), centre.item(1), math.sqrt(width**2 + stretch), flux, *shape, True
        )
        bend = np.mean((2 * seen - left - right)[used])
        if count < 3 or bend <= 0:
            break
        tilt, offset = np.polyfit(steps[used], sigma / 4 * (right - left)[used] / bend, 1)
        middle, turn = middle + offset * across, turn + tilt
        if abs(offset) + abs(tilt) * count < sigma / 10:
            break
    is_even = np.quantile(seen[used], 0.25) > seen[used].mean() / 2
    return fitted, is_even * max(float(snr.max()), 0.0) ** 2 / 2


def _sums(image: np.ndarray, places: np.ndarray, sigma: float) -> np.ndarray:
    """Of the image under a round Gaussian of unit flux, at each (x, y)."""
    return sums(image[None], ROUND_WINDOW, np.column_stack([places, np.full(len(places), sigma)]))[
        :, 0
    ]
