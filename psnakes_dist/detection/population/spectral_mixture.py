"""How common each spectrum is among a run's sources, and among its cirrus peaks.

A candidate's evidence was summed over the spectra with the weights that were assumed. With its
evidence for each of them, it can be weighed again by any others.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from psnakes_dist.detection.population.cirrus import CUT
from psnakes_dist.detection.population.mixture import Peaks, Population

PRIOR_PEAKS = 15.0  # the assumed weights count as so many; fewer would follow a small run's noise
ROUNDS, STEPS = 3, 8  # of sorting the peaks into sources and cirrus; and of fitting the weights


class Spectra:
    """Of some peaks: `ln_evidences` as (peak, spectrum), and the weights that were `assumed`.

    `is_free` says whether their own evidences were summed with those.
    """

    def __init__(self, ln_evidences: np.ndarray, assumed: np.ndarray, is_free: bool):
        self.evidences = np.exp(ln_evidences - ln_evidences.max(axis=1, keepdims=True)) + 1e-200
        self._assumed, self._is_free = assumed, is_free

    def reweighed(self, peaks: Peaks, population: Population) -> Peaks:
        """With the evidences that the population's own weights give them."""
        if not (self._is_free and population.spectra):
            return peaks
        assumed, source, cirrus = (
            np.log(self.evidences @ weights)
            for weights in (self._assumed, population.spectra, population.cirrus_spectra)
        )
        return peaks._replace(
            ln_evidence=peaks.ln_evidence + source - assumed,
            ln_cirrus_ratio=peaks.ln_cirrus_ratio + cirrus - source,
        )

    def learn(self, peaks: Peaks, population: Population) -> Population:
        """With the likeliest weights, by expectation maximisation."""
        peaks, counted = population.with_nearby_cirrus(peaks), peaks.snr > CUT
        source = cirrus = self._assumed
        for _ in range(ROUNDS):
            now = self.reweighed(peaks, population)
            source = self._fitted(source, expit(population.ln_odds(now)) * counted)
            cirrus = self._fitted(cirrus, population.cirrus_probability(now) * counted)
            population = replace(
                population, spectra=tuple(source.tolist()), cirrus_spectra=tuple(cirrus.tolist())
            )
        return population

    def _fitted(self, weights: np.ndarray, members: np.ndarray) -> np.ndarray:
        for _ in range(STEPS):
            counts = weights * (members / (self.evidences @ weights) @ self.evidences)
            weights = (counts + PRIOR_PEAKS * self._assumed) / (counts.sum() + PRIOR_PEAKS)
        return weights
