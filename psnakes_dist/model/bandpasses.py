"""The range of frequencies that a map responds to."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

STEP = 0.005  # in ln frequency; a finer table is gathered into steps of this


class Bandpass(NamedTuple):
    """Weights of intensity that sum to 1, at frequencies in GHz.

    A map in flux units is calibrated on sources with the spectral index `slope`.
    """

    ghz: np.ndarray
    weights: np.ndarray
    slope: float = 0.0

    @classmethod
    def at(cls, ghz: float) -> "Bandpass":
        """A band of no width."""
        return cls(np.array([ghz]), np.ones(1))

    @classmethod
    def of(cls, ghz: np.ndarray, response: np.ndarray, slope: float) -> "Bandpass":
        """The weights wᵢ ∝ ∫ response dν, over steps of STEP in ln ν.

        Args:
            ghz: Rising frequencies, with straight lines between them.
            response: To intensity at each, in any unit.
            slope: The spectral index that a map in flux units is calibrated on.
        """
        fine = np.union1d(ghz, np.exp(np.arange(np.log(ghz[0]), np.log(ghz[-1]), STEP / 4))[1:])
        middles = (fine[1:] + fine[:-1]) / 2
        weights = np.interp(middles, ghz, response) * np.diff(fine)
        steps = (np.log(middles / middles[0]) / STEP).astype(int)
        total, size, moment = (
            np.bincount(steps, w) for w in (weights, abs(weights), abs(weights) * middles)
        )
        return cls(moment[size > 0] / size[size > 0], total[size > 0] / total.sum(), slope)

    @property
    def centre(self) -> float:
        """Σ wᵢ νᵢ, in GHz."""
        return float(self.ghz @ self.weights)

    def mean(self, spectrum: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Σ wᵢ f(νᵢ), of a `spectrum` f that takes GHz and gives frequency as its last axis."""
        return spectrum(self.ghz) @ self.weights
