"""Beams of unit flux, in any one unit of length. Frequencies are in cycles per that unit."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
from scipy.special import j0

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# The sigma of the Gaussian that resamples a map, in pixels of the coarser of the two grids.
# It damps the pattern of the original pixels to 3e-4 or less.
KERNEL = 0.8


def gaussian_transfer(variance: float | np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The Fourier transform of a Gaussian of unit flux: exp(−2π² σ² η²).

    Args:
        variance: σ², in any unit of length squared.
        eta: In cycles per that unit. The two are broadcast together.
    """
    return np.exp(-2 * np.pi**2 * variance * eta**2)


def rotation(north: float) -> np.ndarray:
    """Of (x, y), onto a grid where the old +y lies `north` radians from +y towards +x."""
    return np.array([[math.cos(north), math.sin(north)], [-math.sin(north), math.cos(north)]])


class Beam(Hashable, Protocol):
    """On the sky, x is to the east and y to the north."""

    @property
    def sigma(self) -> float:
        """The standard deviation of a round Gaussian that is as wide."""

    @property
    def narrowest(self) -> float:
        """The same along its narrowest axis."""

    def modes(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        """Its transform, at frequencies that broadcast together; complex if it is lopsided."""

    def transfer(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        """The real part of that."""

    def area(self, blur: float = 0.0) -> float:
        """Flux over peak, after a round Gaussian blur of variance `blur`."""

    def blurred(self, variance: float) -> "Beam":
        """After such a blur."""

    def on_grid(self, pixel: float, north: float) -> "Beam":
        """In pixels, on a grid where the old +y lies `north` radians from the new."""

    def distorted(self, matrix: np.ndarray) -> "Beam":
        """After (x, y) has gone through a linear map."""


@dataclass(frozen=True)
class GaussianBeam:
    """Standard deviations along two axes; the major one is `angle` radians from +y towards +x."""

    major: float
    minor: float
    angle: float = 0.0

    @property
    def sigma(self) -> float:
        """Of the round Gaussian that has the same area."""
        return math.sqrt(self.major * self.minor)

    @property
    def narrowest(self) -> float:
        return self.minor

    def transfer(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        """exp(−2π² (major² η∥² + minor² η⊥²)), at frequencies that broadcast together."""
        along = eta_y * math.cos(self.angle) + eta_x * math.sin(self.angle)
        across = eta_x * math.cos(self.angle) - eta_y * math.sin(self.angle)
        return gaussian_transfer(self.major**2, along) * gaussian_transfer(self.minor**2, across)

    modes = transfer

    def area(self, blur: float = 0.0) -> float:
        return 2 * math.pi * math.sqrt((self.major**2 + blur) * (self.minor**2 + blur))

    def blurred(self, variance: float) -> "GaussianBeam":
        major, minor = math.sqrt(self.major**2 + variance), math.sqrt(self.minor**2 + variance)
        return replace(self, major=major, minor=minor)

    def on_grid(self, pixel: float, north: float) -> "GaussianBeam":
        angle = 0.0 if self.major == self.minor else self.angle + north
        return GaussianBeam(self.major / pixel, self.minor / pixel, angle)

    def distorted(self, matrix: np.ndarray) -> "GaussianBeam":
        if np.array_equal(matrix, np.eye(2)):
            return self
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        axes = matrix @ np.array([[sin, cos], [cos, -sin]]) * (self.major, self.minor)
        directions, (major, minor), _ = np.linalg.svd(axes)
        return GaussianBeam(float(major), float(minor), math.atan2(*directions[:, 0]))


@dataclass(frozen=True)
class RoundBeam:
    """A transfer function that is 1 at eta = 0, and 0 past the last entry."""

    eta: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def from_profile(cls, radii: np.ndarray, profile: np.ndarray) -> "RoundBeam":
        """The beam that has a radial profile: B(η) ∝ ∫ b(r) J₀(2πηr) r dr.

        Args:
            radii: Rising, in the unit of length that the beam is to have.
            profile: b at each, in any unit.
        """
        from scipy.interpolate import PchipInterpolator

        half = radii[np.argmax(profile < profile.max() / 2)]
        r = np.linspace(0, radii[-1], int(np.clip(60 * radii[-1] / half, 512, 20_000)))
        # A profile is even in r. Mirroring it keeps the interpolated top flat.
        outer = radii > 0
        curve = PchipInterpolator(
            np.r_[-radii[outer][::-1], radii], np.r_[profile[outer][::-1], profile]
        )
        eta = np.linspace(0, 1.5 / half, 1000)
        values = j0(2 * np.pi * np.outer(eta, r)) @ (curve(r) * r)
        return cls(tuple(eta), tuple(values / values[0]))

    @cached_property
    def sigma(self) -> float:
        """The standard deviation of the Gaussian that has the same FWHM."""
        eta, values = self._dense
        r = np.linspace(0, 2 * math.sqrt(self.area() / (2 * np.pi)), 200)
        profile = j0(2 * np.pi * np.outer(r, eta)) @ (values * eta)
        falling = np.minimum.accumulate(profile / profile[0])
        return float(2 * np.interp(-0.5, -falling, r) / FWHM_PER_SIGMA)

    @property
    def narrowest(self) -> float:
        return self.sigma

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray]:
        eta = np.linspace(0, self.eta[-1], 4000)
        return eta, np.interp(eta, self.eta, self.values)

    def transfer(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        """B(|η|), at frequencies that broadcast together."""
        return np.interp(np.hypot(eta_y, eta_x), self.eta, self.values, right=0.0)

    modes = transfer

    def area(self, blur: float = 0.0) -> float:
        """Flux over peak, 1 / ∫ B(η) 2πη dη, after a Gaussian blur of variance `blur`."""
        eta, rings, peak = self._rings
        return 1 / float(rings @ gaussian_transfer(blur, eta) if blur else peak)

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Frequencies, what each adds to the peak by the trapezoid rule, and the sum of that."""
        eta, values = self._dense
        rings = 2 * np.pi * eta * values * eta[1]
        rings[-1] /= 2
        return eta, rings, float(rings.sum())

    def blurred(self, variance: float) -> "RoundBeam":
        values = self.values * gaussian_transfer(variance, np.array(self.eta))
        return RoundBeam(self.eta, tuple(values))

    def on_grid(self, pixel: float, north: float) -> "RoundBeam":
        return _in_pixels(self, pixel)

    def distorted(self, matrix: np.ndarray) -> "RoundBeam":
        """It stays round, and follows the change of area."""
        return self.on_grid(abs(np.linalg.det(matrix)) ** -0.5, 0.0)


@lru_cache(maxsize=32)
def _in_pixels(beam: RoundBeam, pixel: float) -> RoundBeam:
    """The patches of a run share it, and with it all that it has worked out."""
    return RoundBeam(tuple(np.multiply(beam.eta, pixel).tolist()), beam.values)
