"""The templates of galaxy clusters."""

from dataclasses import dataclass

import numpy as np

GNFW_EDGE = 5.0  # R500
BETA_EDGE = 10.0  # core radii
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


@dataclass(frozen=True)
class BetaTemplate:
    """The isothermal beta model, lowered to reach zero at 10 core radii."""

    beta: float = 2 / 3

    def profile(self, r: np.ndarray) -> np.ndarray:
        """(1 + r²)^((1 − 3β)/2), less its value at the edge, and 1 at the centre."""
        power = (1 - 3 * self.beta) / 2
        edge = (1 + BETA_EDGE**2) ** power
        return np.maximum((1 + r**2) ** power - edge, 0) / (1 - edge)


@dataclass(frozen=True)
class GnfwTemplate:
    """Generalised NFW pressure within 5 R500, along the line of sight. Its radius is θ500.

    The defaults are those of Planck's second cluster catalogue.
    """

    alpha: float = 1.051
    beta: float = 5.4905
    gamma: float = 0.3081
    c500: float = 1.177

    def profile(self, r: np.ndarray) -> np.ndarray:
        """∫ P dl over its value at the centre, at `r` times R500 from that.

        P = x^−γ (1 + x^α)^((γ − β)/α), where x = c500 R / R500
        """
        return self._column(r) / self._column(np.zeros(1))

    def within(self, radius: float) -> float:
        """Y in a sphere of `radius` R500, over y0 θ500²."""
        r, weights = _graded(np.array(radius))
        return float(
            np.sum(4 * np.pi * r**2 * self._pressure(r) * weights) / self._column(np.zeros(1))[0]
        )

    def _pressure(self, r: np.ndarray) -> np.ndarray:
        x = self.c500 * r
        return x**-self.gamma * (1 + x**self.alpha) ** ((self.gamma - self.beta) / self.alpha)

    def _column(self, r: np.ndarray) -> np.ndarray:
        depth, weights = _graded(np.sqrt(np.maximum(GNFW_EDGE**2 - r**2, 0)))
        return 2 * np.sum(self._pressure(np.hypot(r[..., None], depth)) * weights, axis=-1)


def _graded(length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature from 0 to `length`, with its nodes crowded towards the cusp at 0."""
    u = (_NODES + 1) / 2
    return length[..., None] * u**4, length[..., None] * 2 * u**3 * _WEIGHTS
