"""A few Gaussian components, fitted together by Gauss and Newton's method.

ln L = Σ t·w − tᵀN⁻¹t/2. Two Gaussians convolve to a third, so the second term is a sum over N⁻¹'s
kernel just as the first is one over w. And a Gaussian's derivative by its covariance is half its
second derivative by position. So `derivatives` gives the gradient and the Fisher matrix alike.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import derivatives
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.inversion import inverse

# A component's parameters are flux, x, y, radius², plus and cross. Each kind frees so many of them.
FLUX, POINT, ROUND, ELLIPSE = 1, 3, 4, 6
# The derivative by each, as two terms of (factor, order in x, order in y).
TERMS = np.array(
    [
        [(1, 0, 0), (0, 0, 0)],
        [(1, 1, 0), (0, 0, 0)],
        [(1, 0, 1), (0, 0, 0)],
        [(0.5, 2, 0), (0.5, 0, 2)],
        [(0.5, 2, 0), (-0.5, 0, 2)],
        [(1, 1, 1), (0, 0, 0)],
    ]
)
MAX_STEPS, CONVERGED = 50, 0.003  # in ln L
RIDGE = 1e-9
# In a component's own sigmas. One with hardly any flux would leap far, and might land on another
# source a whole period of the patch away, where that source would get no row.
LONGEST_STEP = 10.0


class Fitted(NamedTuple):
    components: list[Component]
    ln_likelihood: float  # over that of no source
    covariance: np.ndarray  # of the free parameters, component after component


class Gaussians(NamedTuple):
    """A map to fit them to. The first two and the last are as in `Likelihood`."""

    weighted: np.ndarray
    base: float  # of the profile
    kernel: np.ndarray  # N⁻¹ in real space
    variance: float

    def fit(self, start: Sequence[Component], kind: int, radii: tuple[float, float]) -> Fitted:
        """The nearest maximum, with the axes of an ellipse between the two `radii`."""
        values = _parameters(start)
        ln_likelihood, covariance = _fit(*self, values, kind, radii[0] ** 2, radii[1] ** 2)
        components = [
            Component(x, y, size**0.5, flux, *rest) for flux, x, y, size, *rest in values.tolist()
        ]
        return Fitted(components, ln_likelihood, covariance)

    def covariance(self, components: Sequence[Component], kinds: Sequence[int]) -> np.ndarray:
        """Of the free parameters, component after component."""
        return inverse(_equations(*self, _parameters(components), np.array(kinds))[2], RIDGE)

    def gain(self, components: Sequence[Component], kinds: Sequence[int]) -> float:
        """gᵀF⁻¹g/2: the ln L that one Newton step in the free parameters would add."""
        _, gradient, fisher = _equations(*self, _parameters(components), np.array(kinds))
        return float(gradient @ inverse(fisher, RIDGE) @ gradient) / 2

    def seen(self, component: Component) -> float:
        """Σ t·w, for unit flux."""
        return derivatives(self.weighted, component.x, component.y, component.spread(self.base))[
            0, 0
        ]

    def overlap(self, one: Component, other: Component) -> float:
        """tᵀN⁻¹t′, for unit fluxes."""
        (xx, xy, yy), more = one.spread(self.base), other.spread(self.base)
        spread = xx + more[0], xy + more[1], yy + more[2]
        return derivatives(self.kernel, one.x - other.x, one.y - other.y, spread)[0, 0]


def _parameters(components: Sequence[Component]) -> np.ndarray:
    return np.array([(b.flux, b.x, b.y, b.radius**2, b.plus, b.cross) for b in components], float)


@compiled
def _fit(
    weighted: np.ndarray,
    base: float,
    kernel: np.ndarray,
    variance: float,
    values: np.ndarray,
    kind: int,
    least: float,
    most: float,
) -> tuple[float, np.ndarray]:
    """Move `values` to the maximum. Returns ln L there, and the covariance."""
    kinds, damping = np.empty(len(values), np.int64), 1e-4
    kinds[:] = kind
    best, gradient, fisher = _equations(weighted, base, kernel, variance, values, kinds)
    for _ in range(MAX_STEPS):
        covariance = inverse(fisher, damping + RIDGE)
        step = np.zeros(len(gradient))
        for i in range(len(step)):
            for j in range(len(step)):
                step[i] += covariance[i, j] * gradient[j]
        for at in range(len(values) if kind == ELLIPSE else 0):
            _hold_axes(values[at], at * ELLIPSE + 3, step, covariance, least, most)
        for at in range(len(values) if kind == ELLIPSE else 0):
            _clip_axes(values[at], step[at * ELLIPSE :], least, most)
        trial, gain = values.copy(), 0.0
        for i in range(len(step)):
            trial[i // kind, i % kind] += step[i]
            gain += step[i] * gradient[i]
        if abs(gain) < CONVERGED:
            break
        tried = _equations(weighted, base, kernel, variance, trial, kinds)
        if tried[0] > best and _is_near(trial, values, base):
            best, gradient, fisher = tried
            damping /= 5
            for i in range(len(step)):
                values[i // kind, i % kind] += step[i]
        else:
            damping = max(10 * damping, 1e-3)
    return best, inverse(fisher, RIDGE)


@compiled
def _is_near(trial: np.ndarray, values: np.ndarray, base: float) -> bool:
    """Whether no component has moved by more than LONGEST_STEP."""
    for at in range(len(values)):
        moved = (trial[at, 1] - values[at, 1]) ** 2 + (trial[at, 2] - values[at, 2]) ** 2
        if moved > LONGEST_STEP**2 * (base + values[at, 3]):
            return False
    return True


@compiled
def _hold_axes(
    own: np.ndarray, at: int, step: np.ndarray, covariance: np.ndarray, least: float, most: float
) -> None:
    """Change a step, so that a squared axis stays on a limit that it would pass.

    `own` are one component's parameters, whose radius² is number `at` in the step.
    """
    size, plus, cross = own[3] + step[at], own[4] + step[at + 1], own[5] + step[at + 2]
    stretch, along = max(math.hypot(plus, cross), 1e-300), np.empty(len(step))
    if least <= size - stretch and size + stretch <= most:
        return
    for sign in (1.0, -1.0):
        a, b = sign * plus / stretch, sign * cross / stretch
        axis = own[3] + step[at] + a * (own[4] + step[at + 1]) + b * (own[5] + step[at + 2])
        for i in range(len(step)):
            along[i] = covariance[i, at] + a * covariance[i, at + 1] + b * covariance[i, at + 2]
        excess = axis - min(max(axis, least), most)
        freedom = along[at] + a * along[at + 1] + b * along[at + 2]
        if excess and freedom > 0:
            for i in range(len(step)):
                step[i] -= along[i] * excess / freedom
                for j in range(len(step)):
                    covariance[i, j] -= along[i] * along[j] / freedom


@compiled
def _clip_axes(own: np.ndarray, step: np.ndarray, least: float, most: float) -> None:
    """The limits are not linear in the parameters, so a held step may still pass them a little."""
    size, plus, cross = own[3] + step[3], own[4] + step[4], own[5] + step[5]
    stretch = max(math.hypot(plus, cross), 1e-300)
    minor, major = min(max(size - stretch, least), most), min(max(size + stretch, least), most)
    kept = (major - minor) / 2 / stretch
    step[3] = (major + minor) / 2 - own[3]
    step[4], step[5] = kept * plus - own[4], kept * cross - own[5]


@compiled
def _equations(
    weighted: np.ndarray,
    base: float,
    kernel: np.ndarray,
    variance: float,
    values: np.ndarray,
    kinds: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """ln L; and its gradient and the Fisher matrix, in the free parameters."""
    first = np.zeros(len(values) + 1, np.int64)
    for a in range(len(values)):
        first[a + 1] = first[a] + kinds[a]
    total, gradient, fisher = 0.0, np.zeros(first[-1]), np.zeros((first[-1], first[-1]))
    for a in range(len(values)):
        flux, x, y, size, plus, cross = values[a]
        seen = derivatives(weighted, x, y, (base + size + plus, cross, base + size - plus))
        total += flux * seen[0, 0] / variance
        for b in range(len(values)):
            mean, more = 2 * base + size + values[b, 3], plus + values[b, 4]
            spread = (mean + more, cross + values[b, 5], mean - more)
            shared = derivatives(kernel, x - values[b, 1], y - values[b, 2], spread)
            total -= flux * values[b, 0] * shared[0, 0] / (2 * variance)
            for i in range(kinds[a]):
                for term in range(2):
                    m, n = int(TERMS[i, term, 1]), int(TERMS[i, term, 2])
                    factor = TERMS[i, term, 0] * (flux if i else 1.0) / variance
                    left = seen[m, n] * (a == b) - values[b, 0] * shared[m, n]
                    gradient[first[a] + i] += factor * left
                    for j in range(kinds[b]):
                        for other in range(2):
                            p, q = int(TERMS[j, other, 1]), int(TERMS[j, other, 2])
                            scale = TERMS[j, other, 0] * (values[b, 0] if j else 1.0)
                            scale *= -factor if p + q == 1 else factor
                            fisher[first[a] + i, first[b] + j] += scale * shared[m + p, n + q]
    return total, gradient, fisher
