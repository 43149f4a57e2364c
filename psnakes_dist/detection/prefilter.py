"""The matched prefilter, on a ladder of radii where the size prior is wide."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection import fourier
from psnakes_dist.detection.background import snr_map
from psnakes_dist.detection.likelihood import information
from psnakes_dist.detection.residual import Residual
from psnakes_dist.detection.validation import Validator

# The spacing of the rungs, in errors of ln R at unit S/N. Half-way between two, a source keeps
# 1 − (0.75/2)²/2 = 93% of its S/N.
RUNG_SPACING = 0.75
BETWEEN_PIXELS = 0.5  # how far the nearest pixel may lie from a peak, on each axis


class Rung(NamedTuple):
    """A prefilter's radius, and the S/N below which its peaks cannot matter."""

    radius: float
    floor: float
    slack: float  # the share of its S/N that a peak may lose at the nearest pixel
    kept_floor: float  # the same for candidates that are kept, though not accepted


def ladder(residual: Residual, validator: Validator) -> list[Rung]:
    """Radii that cover the prior evenly in the Fisher metric."""
    likelihood, prior = residual.likelihood, residual.optics.radius
    radii = np.geomspace(prior.lower, prior.upper, 1 if prior.fixed else 9)
    speed = np.sqrt([information(likelihood, radius).size for radius in radii])
    way = np.r_[0, np.cumsum((speed[1:] + speed[:-1]) / 2 * np.diff(np.log(radii)))]
    count = max(math.ceil(way[-1] / RUNG_SPACING), 1)
    marks = np.exp(np.interp(np.linspace(0, way[-1], 2 * count + 1), way, np.log(radii)))
    variance = residual.background.noise.variance[::4, ::4]
    extremes = {1.0} if validator.in_snr else {float(variance.min()), float(variance.max())}
    rungs = []
    for rung in range(count):
        floor = min(
            validator.lowest_snr(likelihood._replace(variance=level), radius, prior)
            for radius in set(marks[2 * rung : 2 * rung + 3])
            for level in extremes
        )
        kept = 1 - (way[-1] / count / 2) ** 2 / 2
        radius = float(marks[2 * rung + 1])
        known = information(likelihood, radius)
        slack = min(BETWEEN_PIXELS**2 * (known.xx + known.yy) / 2, 0.4)
        rungs.append(Rung(radius, kept * floor, slack, kept * validator.method.keep_snr))
    return rungs


def prefilter(residual: Residual, rungs: list[Rung]) -> tuple[np.ndarray, np.ndarray]:
    """How far the local S/N rises above the floor at each pixel, and at which rung."""
    likelihood, background = residual.likelihood, residual.background
    at_hand = residual.untouched and residual.optics.radius.fixed
    modes = (
        background.weighted_modes if residual.untouched else fourier.forward(likelihood.weighted)
    )
    height, best = np.zeros(0), np.zeros(likelihood.weighted.shape, np.int8)
    for index, (radius, floor, slack, _) in enumerate(rungs):
        snr = background.snr if at_hand else None
        above = (snr_map(modes, likelihood, radius) if snr is None else snr) / background.noise.rms
        above -= (1 - slack) * floor
        if index:
            best[above > height] = index
        height = np.maximum(height, above) if index else above
    return height, best
