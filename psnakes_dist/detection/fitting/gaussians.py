"""A few Gaussian blobs, fitted together by Gauss and Newton's method.

ln L = Σ t·w − tᵀN⁻¹t/2. Two Gaussians convolve to a third, so the second term is a sum over N⁻¹'s
kernel just as the first is one over w. And a Gaussian's derivative by its covariance is half its
second derivative by position. So `derivatives` gives the gradient and the Fisher matrix alike.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.patch.ellipses import derivatives

# A blob's parameters are flux, x, y, radius², plus and cross. Each kind frees so many of them.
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


class Fitted(NamedTuple):
    blobs: list[Blob]
    ln_likelihood: float  # over that of no source
    covariance: np.ndarray  # of the free parameters, blob after blob


class Gaussians(NamedTuple):
    """A map to fit them to. The first two and the last are as in `Likelihood`."""

    weighted: np.ndarray
    base: float  # of the stamp
    kernel: np.ndarray  # N⁻¹ in real space
    variance: float

    def fit(self, start: Sequence[Blob], kind: int, radii: tuple[float, float]) -> Fitted:
        """The nearest maximum, with each axis of each blob between the two `radii`."""
        values, limits = _parameters(start), np.square(radii)
        free = np.flatnonzero(np.arange(values.size) % ELLIPSE < kind)
        best, damping = self._equations(values), 1e-4
        for _ in range(MAX_STEPS):
            gradient, fisher = best[1][free], best[2][free][:, free]
            fisher = fisher + np.diag(damping * fisher.diagonal() + 1e-300)
            trial = _stepped(values, free, gradient, fisher, limits if kind > POINT else None)
            step = (trial - values).ravel()[free]
            if abs(step @ gradient) < CONVERGED:
                break
            if (tried := self._equations(trial))[0] > best[0]:
                values, best, damping = trial, tried, damping / 5
            else:
                damping = max(10 * damping, 1e-3)
        blobs = [Blob(x, y, size**0.5, flux, *rest) for flux, x, y, size, *rest in values.tolist()]
        return Fitted(blobs, best[0], _inverse(best[2][free][:, free]))

    def covariance(self, blobs: Sequence[Blob], kinds: Sequence[int]) -> np.ndarray:
        """Of the free parameters, blob after blob."""
        free = np.flatnonzero(np.arange(ELLIPSE) < np.array(kinds)[:, None])
        fisher = self._equations(_parameters(blobs))[2]
        return _inverse(fisher[free][:, free])

    def seen(self, blob: Blob) -> float:
        """Σ t·w, for unit flux."""
        return derivatives(self.weighted, blob.x, blob.y, blob.spread(self.base))[0, 0]

    def overlap(self, one: Blob, other: Blob) -> float:
        """tᵀN⁻¹t′, for unit fluxes."""
        (xx, xy, yy), more = one.spread(self.base), other.spread(self.base)
        spread = xx + more[0], xy + more[1], yy + more[2]
        return derivatives(self.kernel, one.x - other.x, one.y - other.y, spread)[0, 0]

    def _equations(self, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return _equations(self.weighted, self.base, self.kernel, self.variance, values)


def _parameters(blobs: Sequence[Blob]) -> np.ndarray:
    return np.array([(b.flux, b.x, b.y, b.radius**2, b.plus, b.cross) for b in blobs], float)


def _inverse(fisher: np.ndarray) -> np.ndarray:
    scale = np.outer(*[np.maximum(fisher.diagonal(), 1e-150) ** -0.5] * 2)
    return np.linalg.inv(fisher * scale + 1e-9 * np.eye(len(fisher))) * scale


def _stepped(
    values: np.ndarray,
    free: np.ndarray,
    gradient: np.ndarray,
    fisher: np.ndarray,
    limits: np.ndarray | None,
) -> np.ndarray:
    """One step on. An axis of the first blob that would pass a limit is held on it."""
    trial, covariance = values.copy(), _inverse(fisher)
    trial.flat[free] += covariance @ gradient
    if limits is None:
        return trial
    size, stretch = trial[0, 3], math.hypot(*trial[0, 4:])
    if limits[0] <= size - stretch and size + stretch <= limits[1]:
        return trial
    turn = trial[0, 4:] / max(stretch, 1e-300)
    for sign in (1, -1):
        normal = np.zeros(values.size)
        normal[3:6] = 1, *(sign * turn)
        axis, along = normal @ trial.ravel(), covariance @ normal[free]
        if (excess := axis - min(max(axis, limits[0]), limits[1])) and normal[free] @ along > 0:
            trial.flat[free] -= along * excess / (normal[free] @ along)
            covariance = covariance - np.outer(along, along) / (normal[free] @ along)
    size, stretch = trial[0, 3], math.hypot(*trial[0, 4:])
    minor, major = np.clip([size - stretch, size + stretch], *limits)
    trial[0, 3] = (major + minor) / 2
    trial[0, 4:] *= (major - minor) / 2 / max(stretch, 1e-300)
    return trial


@compiled
def _equations(
    weighted: np.ndarray, base: float, kernel: np.ndarray, variance: float, values: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """ln L, its gradient, and the Fisher matrix."""
    total, gradient, fisher = 0.0, np.zeros(values.size), np.zeros((values.size, values.size))
    for a in range(len(values)):
        flux, x, y, size, plus, cross = values[a]
        seen = derivatives(weighted, x, y, (base + size + plus, cross, base + size - plus))
        total += flux * seen[0, 0] / variance
        for b in range(len(values)):
            mean, more = 2 * base + size + values[b, 3], plus + values[b, 4]
            spread = (mean + more, cross + values[b, 5], mean - more)
            shared = derivatives(kernel, x - values[b, 1], y - values[b, 2], spread)
            total -= flux * values[b, 0] * shared[0, 0] / (2 * variance)
            for i in range(ELLIPSE):
                for term in range(2):
                    m, n = int(TERMS[i, term, 1]), int(TERMS[i, term, 2])
                    factor = TERMS[i, term, 0] * (flux if i else 1.0) / variance
                    left = seen[m, n] * (a == b) - values[b, 0] * shared[m, n]
                    gradient[ELLIPSE * a + i] += factor * left
                    for j in range(ELLIPSE):
                        for other in range(2):
                            p, q = int(TERMS[j, other, 1]), int(TERMS[j, other, 2])
                            scale = TERMS[j, other, 0] * (values[b, 0] if j else 1.0)
                            scale *= -factor if p + q == 1 else factor
                            fisher[ELLIPSE * a + i, ELLIPSE * b + j] += scale * shared[m + p, n + q]
    return total, gradient, fisher
