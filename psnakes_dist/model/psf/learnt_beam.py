"""How the beam that a map's bright sources show differs from the stated one, in radians."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from psnakes_dist.model.beams import FWHM_PER_SIGMA, Beam, RoundBeam, gaussian_transfer
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.model.psf.drift import Drift
from psnakes_dist.model.psf.shaped_beams import HIGHEST, ShapedBeam, as_matrix, spread_by

AIRY_FWHM = 1.029  # times the wavelength over the diameter, whose inverse is its last frequency
NODES = np.linspace(0, 1, 600) ** 2  # of a tabulated factor, as shares of its highest frequency


class BeamChange(NamedTuple):
    """Factors of the stated beam's transform. Each is 1 by default."""

    sigma: float  # of the stated beam
    spread: tuple[float, ...] = (0.0, 0.0, 0.0)  # mean, plus and cross, as in `Drift`
    wings: tuple[float, ...] = ()  # for each, a share of the flux and the sigma that spreads it
    airy: tuple[float, ...] = ()  # the share of an Airy pattern, and its FWHM over the stated one
    bowl: tuple[float, ...] = ()  # of a high-pass filter: its depth, sigma, steepness and tail
    drift: Drift | None = None

    def round_factor(self, eta: np.ndarray) -> np.ndarray:
        """Of the wings and the Airy pattern."""
        factor = np.ones_like(eta)
        for share, width in zip(self.wings[::2], self.wings[1::2], strict=True):
            factor += share * (gaussian_transfer(width**2, eta) - 1)
        if self.airy:
            share, scale = self.airy
            reach = np.minimum(eta * scale * self.sigma * FWHM_PER_SIGMA / AIRY_FWHM, 1)
            pattern = 2 / np.pi * (np.arccos(reach) - reach * np.sqrt(1 - reach**2))
            factor *= 1 - share + share * pattern / gaussian_transfer(self.sigma**2, eta)
        return factor

    def passed(self, eta: np.ndarray) -> np.ndarray:
        """By the filter: 1 − depth · (1 + tail · x)^(−1 / tail), with x = (2πησ)^steepness / 2.

        With a tail near 0 it is Gaussian, and with 1 it is Butterworth's.
        """
        if not self.bowl:
            return np.ones_like(eta)
        depth, width, steepness, tail = self.bowl
        return 1 - depth * (1 + tail * (2 * np.pi * eta * width) ** steepness / 2) ** (-1 / tail)

    def beam(self, stated: Beam) -> Beam:
        """As it is where the drift is 0. The filter is no part of it."""
        spread = as_matrix(np.array(self.spread))
        if not (self.wings or self.airy):
            return spread_by(stated, spread)
        factor = RoundBeam(tuple(self._nodes), tuple(self.round_factor(self._nodes)))
        return ShapedBeam(stated, factor, spread=spread)

    def filter(self, stated: MapFilter | None) -> MapFilter | None:
        if not self.bowl:
            return stated
        stated = stated or MapFilter()
        eta = np.union1d(self._nodes, stated.eta)
        return stated.with_round_part(eta, stated.round_part(eta) * self.passed(eta))

    @property
    def _nodes(self) -> np.ndarray:
        return NODES * HIGHEST / (2 * math.pi * self.sigma)


class LearntBeam(NamedTuple):
    """What a band's bright sources show. With no `change`, the stated beam stands."""

    change: BeamChange | None = None
    sources: int = 0  # that were taken for points
    width: float = 1.0  # their FWHM over the stated one, whether or not that was adopted
    width_err: float = 0.0
    flux_ratio: float = 1.0  # of a point's flux with the change, over that without
    flux_err: float = 0.0  # the share of any flux that the change leaves uncertain
    directions: Sequence[Sequence[float]] = ()  # of the brightest of them, as ICRS unit vectors

    def record(self) -> dict[str, Any]:
        """For JSON."""
        change = self.change and self.change._asdict()
        if self.change and change and self.change.drift:
            change["drift"] = self.change.drift.numbers()
        return self._asdict() | {"change": change}

    @classmethod
    def of(cls, record: dict[str, Any]) -> "LearntBeam":
        """The reverse of `record`."""
        if change := record["change"]:
            change = BeamChange(**change | {"drift": change["drift"] and Drift.of(change["drift"])})
        return cls(**record | {"change": change})
