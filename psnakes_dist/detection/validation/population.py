"""The density of sources, and the slope of their counts, learnt from the candidates.

Sources are sparse, so with density μ and evidences Bᵢ the likelihood of the peaks above a cut is
Π (1 + μ Bᵢ) · exp(−μ · area · share of sources that pass the cut). Noise peaks count for what
they are: no list of real sources is needed.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from psnakes_dist.model.priors import SNR_PRIOR

CUT = 4.5  # S/N; every peak above it is among the candidates
SLOPE_SCATTER = 0.4  # of the prior on the slope, about the default
SLOPES = np.linspace(1.2, 4.0, 57)
DEPTH_RANGE = 5.0  # the power law is trusted to this factor from the typical noise
LEVELS = 8  # equal parts of a patch, by their noise
# The true S/N that just passes the cut, for equally likely draws of the noise. Fitting the
# position adds 2 to the measured (S/N)².
PASSING_SNRS = np.sqrt((CUT + ndtri((np.arange(64) + 0.5) / 64)) ** 2 - 2)
SNR_GRID = np.r_[np.arange(1.0, 12.0, 0.1), np.geomspace(12, SNR_PRIOR.upper, 400)]


class Exposure(NamedTuple):
    """Pieces of searched sky, one to each entry."""

    area: np.ndarray  # in the unit that the evidences' positions were integrated in
    noise: np.ndarray  # amplitude error
    detectable: np.ndarray  # share of a given amplitude prior that passes the cut


@dataclass(frozen=True)
class Population:
    """Sources per unit area. With a `slope`, those above S/N 2 where the error is `noise`."""

    density: float
    slope: float | None = None
    noise: float = 1.0

    def ln_odds(self, snr: np.ndarray, ln_evidence: np.ndarray, noise: np.ndarray) -> np.ndarray:
        ln_odds = math.log(self.density) + ln_evidence
        if self.slope is None:
            return ln_odds
        change = _posterior(self.slope)[0] - _posterior(SNR_PRIOR.slope)[0]
        tilt = np.interp(np.log(np.maximum(snr, 1)), np.log(SNR_GRID), change)
        return ln_odds + tilt + self.ln_depth_factor(noise)

    def ln_depth_factor(self, noise: np.ndarray) -> np.ndarray:
        """More sources reach S/N 2 where the map is deeper."""
        depth = np.clip(noise / self.noise, 1 / DEPTH_RANGE, DEPTH_RANGE)
        return (1 - (self.slope or 1)) * np.log(depth)

    def deboosting(self, snr: np.ndarray) -> np.ndarray:
        """The posterior mean amplitude under this slope, over that under the default's."""
        ratio = _posterior(self.slope or SNR_PRIOR.slope)[1] / _posterior(SNR_PRIOR.slope)[1]
        return np.interp(snr, SNR_GRID, ratio)


def learn(
    snr: np.ndarray, ln_evidence: np.ndarray, noise: np.ndarray, exposure: Exposure, power_law: bool
) -> Population:
    """The likeliest population. With `power_law`, the evidences are for the default prior."""
    peaks = (snr[snr > CUT], ln_evidence[snr > CUT], noise[snr > CUT])
    if not power_law:
        # A prior of which almost nothing can be seen says little about the density.
        area = np.sum(exposure.area * np.maximum(exposure.detectable, 1e-4))
        return Population(_best_density(peaks[1], area)[0])
    order = np.argsort(exposure.noise)
    below = np.cumsum(exposure.area[order])
    typical = float(exposure.noise[order][np.searchsorted(below, below[-1] / 2)])

    def fit(slope: float) -> tuple[float, Population]:
        unit = Population(1.0, slope, typical)
        passing = np.minimum((PASSING_SNRS / SNR_PRIOR.lower) ** (1 - slope), 1).mean()
        area = np.sum(exposure.area * np.exp(unit.ln_depth_factor(exposure.noise)))
        # Evidences of bright sources are huge, and only their change with the slope matters.
        density, ln_likelihood = _best_density(unit.ln_odds(*peaks), area * passing, peaks[1])
        ln_prior = -0.5 * ((slope - SNR_PRIOR.slope) / SLOPE_SCATTER) ** 2
        return ln_likelihood + ln_prior, Population(density, slope, typical)

    low, high = 0, len(SLOPES) - 1
    while low < high:
        middle = (low + high) // 2
        if fit(SLOPES[middle + 1])[0] > fit(SLOPES[middle])[0]:
            low = middle + 1
        else:
            high = middle
    return fit(float(SLOPES[low]))[1]


def _best_density(
    ln_evidence: np.ndarray, effective_area: float, offset: np.ndarray | float = 0.0
) -> tuple[float, float]:
    """μ and the ln posterior there. Half a source is added, so that an empty sky has a density."""
    effective_area = max(effective_area, 1e-30)
    count = len(ln_evidence) + 0.5
    for _ in range(200):
        count, before = 0.5 + np.sum(expit(ln_evidence + math.log(count / effective_area))), count
        if abs(count - before) < 1e-4:
            break
    ln_odds = ln_evidence + math.log(count / effective_area)
    gain = np.sum(np.logaddexp(0, ln_odds) - np.maximum(offset, 0))
    return float(count / effective_area), float(gain - count + 0.5 * math.log(count))


@lru_cache(maxsize=128)
def _posterior(slope: float) -> tuple[np.ndarray, np.ndarray]:
    """On SNR_GRID: ln evidence up to a term that no slope changes, and the mean true S/N.

    The area of the position's posterior goes as 1/s, for a true S/N of s.
    """
    nodes, weights = np.polynomial.legendre.leggauss(32)
    low, high = np.maximum(SNR_GRID - 6, SNR_PRIOR.lower)[:, None], SNR_GRID[:, None] + 6
    s = (low + high) / 2 + nodes * (high - low) / 2
    prior = (slope - 1) * (s / SNR_PRIOR.lower) ** -slope
    mass = weights * (high - low) * prior * np.exp(-0.5 * (s - SNR_GRID[:, None]) ** 2) / s
    return np.log(mass.sum(axis=1)), (mass * s).sum(axis=1) / mass.sum(axis=1)
