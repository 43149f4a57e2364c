"""Any prior as a piecewise exponential: the form that has a closed evidence integral."""

from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from psnakes_dist.errors import InputError
from psnakes_dist.model.priors import Prior, UniformPrior

PriorLike = Prior | tuple[float, float] | float

TOLERANCE = 0.005  # in ln density, between knots
NEGLIGIBLE = 700.0  # a density this many e-folds below the peak stands in for zero


class PriorTable(NamedTuple):
    """A normalised density whose logarithm is linear between knots. One knot fixes the value."""

    knots: np.ndarray
    ln_density: np.ndarray

    @property
    def lower(self) -> float:
        return float(self.knots[0])

    @property
    def upper(self) -> float:
        return float(self.knots[-1])

    @property
    def fixed(self) -> bool:
        return len(self.knots) == 1

    def ln_pdf(self, value: float) -> float:
        """The logarithm of the normalised density, per unit of the value."""
        return float(np.interp(value, self.knots, self.ln_density))

    def scaled(self, factor: float) -> "PriorTable":
        """The prior on `factor` times the value."""
        order = slice(None, None, 1 if factor > 0 else -1)
        return normalised(self.knots[order] * factor, self.ln_density[order])

    def between(self, low: float, high: float) -> "PriorTable":
        """The prior given that the value lies in this range, which must overlap its own."""
        if low <= self.lower and self.upper <= high:
            return self
        knots = np.unique(np.clip(self.knots, low, high))
        return normalised(knots, np.interp(knots, self.knots, self.ln_density))

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """The values below which these shares of the probability lie."""
        if self.fixed:
            return np.full(np.shape(shares), self.lower)
        below = np.r_[0.0, np.cumsum(_masses(self.knots, self.ln_density))]
        at = np.clip(np.searchsorted(below, shares, side="right") - 1, 0, len(self.knots) - 2)
        rate = (np.diff(self.ln_density) / np.diff(self.knots))[at]
        if_flat = (shares - below[at]) * np.exp(-self.ln_density[at])
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.where(rate == 0, if_flat, np.log1p(np.maximum(rate * if_flat, -1)) / rate)
        return np.minimum(self.knots[at] + step, self.knots[at + 1])

    def share_above(self, values: np.ndarray) -> np.ndarray:
        """The probability of exceeding each value."""
        if self.fixed:
            return (values < self.lower).astype(float)
        values = np.clip(values, self.lower, self.upper)
        knots = np.union1d(self.knots, values)
        masses = _masses(knots, np.interp(knots, self.knots, self.ln_density))
        return np.r_[np.cumsum(masses[::-1])[::-1], 0.0][np.searchsorted(knots, values)]

    def sample(self, count: int) -> np.ndarray:
        """`count` values of equal probability, for averages over the prior."""
        return self.quantiles((np.arange(count) + 0.5) / count)


def tabulate(prior: PriorLike, name: str) -> PriorTable:
    """A prior as a table whose ln density is within TOLERANCE of the prior's.

    Args:
        prior: An object with `bounds` and `ln_pdf`, a pair (uniform) or a number (fixed).
        name: What it is a prior on, for messages.
    """
    prior = _as_prior(prior, name)
    lower, upper = map(float, prior.bounds)
    if not (np.isfinite([lower, upper]).all() and lower <= upper):
        raise InputError(
            f"The {name} prior runs from {lower:g} to {upper:g}. Give finite bounds, lowest first."
        )
    if lower == upper:
        return normalised(np.array([lower]), np.zeros(1))
    if isinstance(prior, UniformPrior):
        return PriorTable(np.array([lower, upper]), np.full(2, -np.log(upper - lower)))
    knots = _knots(prior, lower, upper, name)
    return normalised(knots, _ln_density(prior, knots, name))


def normalised(knots: np.ndarray, ln_density: np.ndarray) -> PriorTable:
    """The table through these points, with unit area."""
    ln_density = ln_density - ln_density.max()
    if len(knots) > 1:
        ln_density -= np.log(_masses(knots, ln_density).sum())
    return PriorTable(np.ascontiguousarray(knots, dtype=float), ln_density)


def _masses(knots: np.ndarray, ln_density: np.ndarray) -> np.ndarray:
    higher = np.maximum(ln_density[:-1], ln_density[1:])
    return np.diff(knots) * np.exp(higher) * exprel(-np.abs(np.diff(ln_density)))


def _as_prior(prior: object, name: str) -> Prior:
    if isinstance(prior, Real):
        return UniformPrior(float(prior), float(prior))
    if isinstance(prior, tuple | list | np.ndarray) and np.shape(prior) == (2,):
        return UniformPrior(*prior)
    if isinstance(prior, Prior):
        return prior
    raise InputError(
        f"{name} is {prior!r}. Give a number, a (lower, upper) pair, or a prior: "
        "an object with `bounds` and `ln_pdf`."
    )


def _ln_density(prior: Prior, values: np.ndarray, name: str) -> np.ndarray:
    with np.errstate(divide="ignore"):
        result = np.broadcast_to(np.asarray(prior.ln_pdf(values), dtype=float), values.shape)
    if np.isnan(result).any() or not np.isfinite(result.max()):
        raise InputError(f"The {name} prior's ln_pdf is not finite within its bounds.")
    return np.where(np.isneginf(result), result.max() - NEGLIGIBLE, result)


def _knots(prior: Prior, lower: float, upper: float, name: str) -> np.ndarray:
    """Halve every interval across which ln density is not yet straight."""
    knots = np.linspace(lower, upper, 65)
    probe = _ln_density(prior, knots, name)
    if np.abs(probe - np.linspace(probe[0], probe[-1], len(knots))).max() < 1e-9:
        return knots[[0, -1]]
    for _ in range(40):
        middles = (knots[:-1] + knots[1:]) / 2
        values = _ln_density(prior, np.r_[knots, middles], name)
        ends, centres = values[: len(knots)], values[len(knots) :]
        bent = np.abs(centres - (ends[:-1] + ends[1:]) / 2) > TOLERANCE
        if not bent.any() or len(knots) > 4096:
            break
        knots = np.sort(np.r_[knots, middles[bent]])
    return knots
