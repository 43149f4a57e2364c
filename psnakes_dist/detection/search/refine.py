"""The 4-D step: Powell's method on the fast likelihood, without jumps."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import (
    Likelihood,
    information,
    peak_width,
    snr_at,
)
from psnakes_dist.detection.search.objective import cost_of
from psnakes_dist.detection.search.powell import minimise
from psnakes_dist.kernels.compiled import compiled

TOLERANCE = 0.01  # standard errors
LEASH = 3.0  # peak widths that a fit may stray from its start


class Peak(NamedTuple):
    """A maximum of the likelihood. ln L/L₀ there is snr²/2."""

    x: float
    y: float
    radius: float
    snr: float

    @property
    def place(self) -> tuple[float, float]:
        return self.x, self.y

    @property
    def disc(self) -> tuple[float, float, float]:
        """x, y and radius, in pixels."""
        return self.x, self.y, self.radius


class Fit(NamedTuple):
    """A search in (x, y, ln R, s) within a box.

    The amplitude enters as the S/N that it implies, s = A√α, which untangles it from the radius.
    """

    likelihood: Likelihood
    lower: tuple[float, float, float]
    upper: tuple[float, float, float]
    last: np.ndarray  # (x, y, ln R, ν) of the latest call: a step in s needs no new sum


@cost_of(Fit)
def _minus_ln_likelihood(problem: Fit, point: np.ndarray) -> float:
    last, outside, moved = problem.last, 0.0, False
    for axis in range(3):
        inside = min(max(point[axis], problem.lower[axis]), problem.upper[axis])
        outside += abs(point[axis] - inside)
        moved |= inside != last[axis]
        last[axis] = inside
    if moved:
        last[3] = snr_at(problem.likelihood, last[0], last[1], math.exp(last[2]))
    snr = max(point[3], 0.1)
    return snr * (0.5 * snr - last[3]) + outside + (snr - point[3])


@compiled
def refine(
    likelihood: Likelihood, x: float, y: float, radius: float, smallest: float, largest: float
) -> Peak:
    """The peak of ln L/L₀ = sν − s²/2 nearest to a start, in x, y, ln R and s.

    Args:
        x, y, radius: The start, in pixels. The peak stays within LEASH peak widths of it.
        smallest, largest: The bounds of the radius. Equal ones fix it.
    """
    radius = min(max(radius, smallest), largest)
    known = information(likelihood, radius)
    leash = LEASH * peak_width(known)
    lower = (x - leash, y - leash, math.log(smallest))
    upper = (x + leash, y + leash, math.log(largest))
    snr = max(snr_at(likelihood, x, y, radius), 2.0)
    point, steps = np.empty(4), np.ones(4)
    point[0], point[1], point[2], point[3] = x, y, math.log(radius), snr
    steps[0], steps[1] = 1 / (snr * math.sqrt(known.xx)), 1 / (snr * math.sqrt(known.yy))
    steps[2] = min(1 / (snr * math.sqrt(known.size)), 0.5, upper[2] - lower[2])
    minimise(Fit(likelihood, lower, upper, np.full(4, np.inf)), point, steps, TOLERANCE, None)
    x, y = min(max(point[0], lower[0]), upper[0]), min(max(point[1], lower[1]), upper[1])
    radius = min(max(math.exp(point[2]), smallest), largest)
    return Peak(x, y, radius, snr_at(likelihood, x, y, radius))
