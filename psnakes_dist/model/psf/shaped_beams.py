"""Beams that are neither Gaussian nor round. Lengths and frequencies are as in `beams`."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import j0

from psnakes_dist.model.beams import (
    FWHM_PER_SIGMA,
    Beam,
    GaussianBeam,
    RoundBeam,
    gaussian_transfer,
    rotation,
)

HIGHEST = 8.0  # wavenumber times sigma, beyond which no beam passes anything
MOST_SHARPENING = 6.0  # in ln of a mode, so that a narrowed beam does not raise a table's noise
RINGS, SPOKES = 160, 12  # of the sums over frequency; the rings crowd towards 0, where wings show
OVERSAMPLING = 3  # of an image's transform, which a cubic spline then reads to 0.1% of any light


def as_matrix(spread: np.ndarray) -> np.ndarray:
    """The covariance in (x, y) that has the variances mean ± plus, and the covariance cross."""
    mean, plus, cross = spread
    return np.array([[mean + plus, cross], [cross, mean - plus]])


def spread_transfer(covariance: np.ndarray, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
    """exp(−2π² ηᵀCη), for a covariance of any sign."""
    (xx, xy), (_, yy) = covariance
    exponent = -2 * np.pi**2 * (xx * eta_x**2 + 2 * xy * eta_x * eta_y + yy * eta_y**2)
    return np.exp(np.minimum(exponent, MOST_SHARPENING))


@dataclass(frozen=True, eq=False)
class BeamImage:
    """A picture of a point source, in (row, column), whose place is `centre`, as (x, y)."""

    values: np.ndarray
    centre: tuple[float, float]

    def __reduce__(self) -> tuple[object, ...]:
        return BeamImage, (self.values, self.centre)

    @cached_property
    def sigma(self) -> float:
        """Roughly, in pixels: from the area above half the peak."""
        area = np.count_nonzero(self.values > self.values.max() / 2)
        return math.sqrt(area / (2 * math.pi * math.log(2)))

    def modes(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        """Its transform for unit flux, which is 0 beyond what the pixels sample."""
        from scipy.ndimage import map_coordinates

        highest, table = self._table
        eta = np.array(np.broadcast_arrays(eta_y, eta_x))
        result, inside = np.zeros(eta.shape[1:], complex), np.abs(eta).max(axis=0) < highest
        places = (eta[:, inside] / highest + 1) * (len(table) - 1) / 2
        result[inside] = map_coordinates(table, places, prefilter=False, mode="mirror")
        return result

    @cached_property
    def _table(self) -> tuple[float, np.ndarray]:
        """The highest frequency, and the coefficients of a spline through the transform."""
        from scipy.ndimage import spline_filter

        highest = min(0.5, HIGHEST / (2 * np.pi * self.sigma))
        steps = math.ceil(highest * max(self.values.shape) * OVERSAMPLING)
        eta = np.linspace(-highest, highest, 2 * steps + 1)
        down, across = (
            np.exp(-2j * np.pi * np.outer(eta, np.arange(size) - middle))
            for size, middle in zip(self.values.shape, self.centre[::-1], strict=True)
        )
        modes = down @ (self.values / self.values.sum()) @ across.T
        return highest, spline_filter(modes, output=complex, mode="mirror")


@dataclass(frozen=True, eq=False)
class ShapedBeam:
    """A `core` times a round `factor`, taken through a linear map, and then spread by a Gaussian.

    A source is fitted with the part that is the same when it is turned by half a turn, which is
    `transfer`. `modes` has the whole.
    """

    core: Beam | BeamImage
    factor: RoundBeam | None = None
    matrix: np.ndarray = field(default_factory=lambda: np.eye(2))  # from the core's (x, y)
    spread: np.ndarray = field(default_factory=lambda: np.zeros((2, 2)))

    def modes(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        (a, b), (c, d) = self.matrix
        own = b * eta_x + d * eta_y, a * eta_x + c * eta_y
        modes = self.core.modes(*own) * spread_transfer(self.spread, eta_y, eta_x)
        return modes if self.factor is None else modes * self.factor.transfer(*own)

    def transfer(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        return self.modes(eta_y, eta_x).real

    @cached_property
    def sigma(self) -> float:
        """The standard deviation of the Gaussian that has the same FWHM, as a mean over angle."""
        eta, _, parts = self._sums
        radii = np.linspace(0, 2.5 * math.sqrt(self.area() / (2 * np.pi)), 40)
        profile = j0(2 * np.pi * np.outer(radii, eta)) @ parts.sum(axis=0)
        falling = np.minimum.accumulate(np.maximum(profile / profile[0], 1e-9))
        return 2 * math.sqrt(np.interp(math.log(2), -np.log(falling), radii**2)) / FWHM_PER_SIGMA

    @cached_property
    def narrowest(self) -> float:
        """The same along the narrowest axis, by the moments of its power."""
        eta, angles, parts = self._sums
        moments = (parts * self.transfer(*_polar(eta, angles))) @ eta**2
        stretch = abs(moments @ np.exp(2j * angles)) / moments.sum()
        return self.sigma * float((1 - stretch) / (1 + stretch)) ** 0.25

    def area(self, blur: float = 0.0) -> float:
        """Flux over peak, after a Gaussian blur of variance `blur`."""
        eta, _, parts = self._sums
        return 1 / float(parts.sum(axis=0) @ gaussian_transfer(blur, eta))

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Frequencies, angles, and what each (angle, frequency) adds to the peak."""
        sigma = self.core.sigma * math.sqrt(abs(np.linalg.det(self.matrix)))
        steps, highest = (np.arange(RINGS) + 0.5) / RINGS, HIGHEST / (2 * np.pi * sigma)
        eta, angles = highest * steps**2, np.arange(SPOKES) * np.pi / SPOKES
        areas = 2 * np.pi * eta * 2 * highest * steps / (RINGS * SPOKES)
        return eta, angles, areas * self.transfer(*_polar(eta, angles))

    def blurred(self, variance: float) -> "ShapedBeam":
        return replace(self, spread=self.spread + variance * np.eye(2))

    def on_grid(self, pixel: float, north: float) -> "ShapedBeam":
        return self.distorted(rotation(north) / pixel)

    def distorted(self, matrix: np.ndarray) -> "ShapedBeam":
        return replace(self, matrix=matrix @ self.matrix, spread=matrix @ self.spread @ matrix.T)


def _polar(eta: np.ndarray, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.outer(np.sin(angles), eta), np.outer(np.cos(angles), eta)


def spread_by(beam: Beam, covariance: np.ndarray) -> Beam:
    """The beam after a Gaussian blur in (x, y), which narrows it along any negative axis."""
    if not covariance.any():
        return beam
    if not isinstance(beam, GaussianBeam):
        return ShapedBeam(beam, spread=covariance)
    axes = rotation(beam.angle) * (beam.minor, beam.major)
    variances, directions = np.linalg.eigh(axes @ axes.T + covariance)
    minor, major = np.sqrt(np.maximum(variances, beam.minor**2 / 4)).tolist()
    return GaussianBeam(major, minor, math.atan2(*directions[:, 1]))
