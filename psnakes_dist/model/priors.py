"""Priors on a source's amplitude or radius."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from psnakes_dist.errors import InputError


@runtime_checkable
class Prior(Protocol):
    """A probability density on a finite range. It need not be normalised."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest value allowed."""

    def ln_pdf(self, value: np.ndarray) -> np.ndarray:
        """The logarithm of the density within the bounds, up to a constant."""


@dataclass(frozen=True)
class UniformPrior:
    """Flat between `lower` and `upper`. Equal bounds fix the value."""

    lower: float
    upper: float

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ln_pdf(self, value: np.ndarray) -> np.ndarray:
        return np.zeros_like(value)


@dataclass(frozen=True)
class ExponentialPrior:
    """exp(−value / scale) from `lower` on, for 30 scales unless `upper` is given."""

    scale: float
    lower: float = 0.0
    upper: float | None = None

    def __post_init__(self) -> None:
        if not self.scale > 0:
            raise InputError(f"An exponential prior needs a scale above 0, not {self.scale}.")

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.lower + 30 * self.scale if self.upper is None else self.upper

    def ln_pdf(self, value: np.ndarray) -> np.ndarray:
        return -value / self.scale


@dataclass(frozen=True)
class GaussianPrior:
    """A normal density. Unless bounds are given it ends at 8 sigma, and does not cross zero."""

    mean: float
    sigma: float
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        if not self.sigma > 0:
            raise InputError(f"A Gaussian prior needs a sigma above 0, not {self.sigma}.")

    @property
    def bounds(self) -> tuple[float, float]:
        side = (0.0, math.inf) if self.mean >= 0 else (-math.inf, 0.0)
        lower, upper = np.clip([self.mean - 8 * self.sigma, self.mean + 8 * self.sigma], *side)
        return (
            lower if self.lower is None else self.lower,
            upper if self.upper is None else self.upper,
        )

    def ln_pdf(self, value: np.ndarray) -> np.ndarray:
        return -0.5 * ((value - self.mean) / self.sigma) ** 2


@dataclass(frozen=True)
class PowerLawPrior:
    """|value|^(−slope) between `lower` and `upper`. Euclidean counts have a slope of 2.5."""

    slope: float
    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not self.lower * self.upper > 0:
            raise InputError("A power-law prior cannot reach zero. Give bounds of one sign.")

    @property
    def bounds(self) -> tuple[float, float]:
        return self.lower, self.upper

    def ln_pdf(self, value: np.ndarray) -> np.ndarray:
        return -self.slope * np.log(np.abs(value))


# The default amplitude prior, in units of the local amplitude error. Fainter sources cannot be
# told from noise peaks, so they count as background.
SNR_PRIOR = PowerLawPrior(slope=2.5, lower=2.0, upper=1e7)
