"""The normal matrices between round profiles at any distance, in noise averaged over direction.

They are sums over rings of modes, and so are quick. They correct a fit whose light has been
subtracted exactly, so their own errors are only a share of that correction.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import j0, j1

from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier, triangles
from psnakes_dist.model.beams import gaussian_transfer

SAMPLES = 4  # of a profile, for each ring of modes


class Couplings:
    """`planes` is the triangle of N⁻¹ between the bands' profiles. A radius of 0 is a point's."""

    def __init__(self, planes: np.ndarray, psf: PSF):
        ring, measure = _rings_of(psf.shape), fourier.mode_measure(psf.shape)
        weights = np.array([np.bincount(ring, (plane * measure).ravel()) for plane in planes])
        last = np.flatnonzero(weights.any(axis=0)).max(initial=1)
        self._weights, self._psf = triangles.square(weights[:, : last + 1]), psf
        self._eta = np.arange(last + 1) / (SAMPLES * max(psf.shape))
        self._transfers = dict[float, np.ndarray]()

    def between(self, one: Component, other: Component) -> np.ndarray:
        """(band, band), for unit fluxes."""
        wave = j0(2 * np.pi * math.dist(one.place, other.place) * self._eta)
        return self._weights @ (self._transfer(one.radius) * self._transfer(other.radius) * wave)

    def with_sought(self, radii: np.ndarray, other: Component, distance: float) -> np.ndarray:
        """(radius, band): between sources of the spectrum sought, and each band of another."""
        return self._overlaps(radii, other.radius, j0(2 * np.pi * distance * self._eta))

    def with_shift(self, radius: float, distance: float) -> np.ndarray:
        """(band): the same with a point, as the source moves towards that."""
        k = 2 * np.pi * self._eta
        return self._overlaps(np.array([radius]), 0.0, k * j1(k * distance))[0]

    def among_sought(self, radii: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Between sources of the spectrum sought at one place, with two lists of radii."""
        weight = self._psf.spectrum @ self._of_sought
        return self._transfers_of(radii) * weight @ self._transfers_of(others).T

    @cached_property
    def point_shift(self) -> np.ndarray:
        """(band, band), for a point's shift along one axis."""
        return self._weights @ (2 * (np.pi * self._eta * self._transfer(0.0)) ** 2)

    def _overlaps(self, radii: np.ndarray, other: float, wave: np.ndarray) -> np.ndarray:
        return self._transfers_of(radii) @ (self._of_sought * self._transfer(other) * wave).T

    @cached_property
    def _of_sought(self) -> np.ndarray:
        return np.tensordot(self._psf.spectrum, self._weights, 1)

    def _transfers_of(self, radii: np.ndarray) -> np.ndarray:
        return np.array([self._transfer(radius) for radius in radii.tolist()])

    def _transfer(self, radius: float) -> np.ndarray:
        if radius not in self._transfers:
            profile = self._psf.profile if radius else self._psf.point
            variances = profile.base + profile.growth[:, None] * radius**2
            self._transfers[radius] = profile.shares @ gaussian_transfer(variances, self._eta)
        return self._transfers[radius]


@lru_cache(maxsize=4)
def _rings_of(shape: tuple[int, ...]) -> np.ndarray:
    return np.rint(fourier.frequencies(shape)[2] * SAMPLES * max(shape)).astype(np.intp).ravel()
