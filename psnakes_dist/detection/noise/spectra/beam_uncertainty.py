"""The beam's uncertainty, counted as noise.

A map as it was observed has white noise, which outgrows the beam, and so keeps the filter off the
scales where the beam is least known. Two kinds of map lack it, and whitening would put their
weight just there.

In a smoothed map the noise falls with the beam. The beam is then taken as uncertain by a share of
its peak in every mode, which adds white noise in proportion to the sky's power.

In an interferometer's image, or a map that was cut off in ell, the noise ends at an edge. The power
is held at its level there. If the edge lies well within the beam, a source has the stated beam only
if it was restored, and else the shape of the noise's spectrum. The two share nothing but their
peak. So the power is then held at a multiple of the beam, which weighs all modes alike.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.psf import BEAM_STEPS, Transfers
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.model.systematics import SYSTEMATICS

# The pace is the fall in ln power over that of the beam: 0 in white noise, 1 in smoothed noise, and
# more where the sky dominates. On an observed map it only slackens. It sets in across a range:
NO_WHITE_NOISE = (0.3, 0.6)  # of the last pace
QUICKENING, SLOWEST = (2.0, 2.8), 0.35  # of a pace over the slowest before it, or over this
WITHIN_BEAM = (0.06, 0.12)  # of the beam at the edge


class BeamUncertainty(NamedTuple):
    """What the beam's uncertainty does to one band's power, before resampling."""

    white: float = 0.0  # is added
    held: float = 0.0  # the power is at least this, times the beam to the power `tilt`
    tilt: float = 0.0
    strong: bool = False  # gaps between baselines have no signal either: the spectrum stays round

    @property
    def counts(self) -> bool:
        return bool(self.white or self.held)

    def added_to(self, power: np.ndarray, transfers: Transfers, band: int) -> np.ndarray:
        if not self.counts:
            return power
        blur, beam = transfers.smoothing[band] ** 2, np.abs(transfers.beam[band])
        return np.maximum(power + self.white * blur, self.held * blur * beam**self.tilt)


class Steps(NamedTuple):
    """A spectrum, averaged between the BEAM_STEPS that the patch measures."""

    beam: np.ndarray
    power: np.ndarray
    ln_sky: (
        np.ndarray
    )  # of the harmonic mean, which the quietest modes decide as they do the filter


def beam_uncertainty(
    power: np.ndarray, transfers: Transfers, band: int, whole: np.ndarray | None = None
) -> BeamUncertainty:
    """For the band's `power`. Where other bands explain some, the `whole` tells the map's kind."""
    own = _steps(power, transfers, band)
    steps = own if whole is None else _steps(whole, transfers, band)
    if own is None or steps is None:
        return BeamUncertainty()
    fall = -np.diff(2 * np.log(steps.beam))
    pace = 1 - np.diff(steps.ln_sky) / fall
    slowest = np.maximum(np.minimum.accumulate(pace), SLOWEST)
    quickening = np.append(1.0, pace[1:] / slowest[:-1])
    smoothed, ends = _across(pace[-1], NO_WHITE_NOISE), _across(quickening.max(), QUICKENING)
    # The edge is where the steepest fall begins.
    edge = int(np.flatnonzero(quickening[: quickening.argmax() + 1] < QUICKENING[0])[-1]) + 1
    tilt = _across(steps.beam[edge], WITHIN_BEAM)
    return BeamUncertainty(
        (smoothed * SYSTEMATICS.modes) ** 2
        * math.exp(own.ln_sky[own.beam > SYSTEMATICS.modes].min()),
        ends**2 * float(own.power[edge] / own.beam[edge] ** tilt),
        tilt,
        max(smoothed, ends) > 0.5,
    )


def _steps(power: np.ndarray, transfers: Transfers, band: int) -> Steps | None:
    """None if the beam is too narrow for the pixels, or too wide for the patch, to be uncertain."""
    counts, *sums = _step_sums(
        power, transfers.smoothing[band], transfers.beam[band], transfers.beam_steps[band]
    )[:, 1:]
    if not (counts[1:4] > 0).all():
        return None
    means = np.array(sums)[:, counts > 0] / counts[counts > 0]
    return Steps(np.sqrt(means[0]), means[1], -np.log(means[2]))


@compiled
def _step_sums(
    power: np.ndarray, smoothing: np.ndarray, beam: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """By step: the count, and the sums of beam², the power before smoothing, and their ratio."""
    sums = np.zeros((4, len(BEAM_STEPS)))
    for y in range(len(power)):
        for x in range(power.shape[1]):
            step = steps[y, x]
            if step > 0:
                own, squared = power[y, x] / smoothing[y, x] ** 2, beam[y, x] ** 2
                sums[0, step] += 1
                sums[1, step] += squared
                sums[2, step] += own
                sums[3, step] += squared / own
    return sums


def _across(value: float, ramp: tuple[float, float]) -> float:
    return float(min(max((value - ramp[0]) / (ramp[1] - ramp[0]), 0), 1))
