"""Background power spectra P(eta), with eta in cycles per pixel. White noise has P = sigma²."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import gaussian_transfer

Spectrum = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class WhiteBackground:
    """Independent pixels of standard deviation `rms`."""

    rms: float

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return np.full(np.shape(eta), float(self.rms) ** 2)


@dataclass(frozen=True)
class ColouredBackground:
    """The paper's background, of total standard deviation `rms`.

    The share `w_instrument` of the variance is white. The rest, the paper's wB, has the
    correlation function exp(−r² / 2 s0²).
    """

    s0: float
    w_instrument: float
    rms: float = 1.0

    def __post_init__(self) -> None:
        if not (self.s0 > 0 and self.rms > 0 and 0 < self.w_instrument <= 1):
            raise InputError("A coloured background needs s0 > 0, rms > 0, 0 < w_instrument ≤ 1.")

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        correlated = 2 * np.pi * self.s0**2 * gaussian_transfer(self.s0**2, eta)
        return self.rms**2 * ((1 - self.w_instrument) * correlated + self.w_instrument)


def evaluate(spectrum: Spectrum, eta: np.ndarray) -> np.ndarray:
    """A user's spectrum on a grid of frequencies. It may be infinite, or undefined at eta = 0.

    Args:
        spectrum: Gives the power in the map's unit squared.
        eta: In cycles per pixel, of any shape. The result has the same.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.array(np.broadcast_to(spectrum(eta), eta.shape), dtype=float)
    power[(eta == 0) & ~(power > 0)] = np.inf
    if not (power > 0).all() or np.isinf(power).all():
        raise InputError(
            "The noise spectrum must be above zero at every frequency, up to 0.71 cycles per "
            "pixel. Add the white noise to it."
        )
    return power
