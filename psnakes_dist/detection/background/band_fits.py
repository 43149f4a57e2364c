"""Fits in which a source has a free flux in every band."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.background.cross_spectrum import precision_of
from psnakes_dist.detection.background.curves import FINE, rings_of
from psnakes_dist.detection.patch import fourier, stamps
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.small_matrices import inverse
from psnakes_dist.model.beams import gaussian_transfer

MAX_STEPS = 20
RIDGE = 1e-12  # keeps copies of one band from being a singular fit
SOLVED = 0.05  # the largest S/N that a joint fit may leave at any of its places


class Contaminant(NamedTuple):
    """A point source that was subtracted from the bands; or, with an S/N of 0, only suspected."""

    x: float
    y: float
    snr: float
    fluxes: np.ndarray
    covariance: np.ndarray  # of those, in the patch's typical noise, if all else were known


class BandFitter:
    """The normal equations for stamps in the noise that `mix` whitens."""

    def __init__(self, mix: np.ndarray, optics: Optics):
        self._mix, self._rest, self._shape = mix, optics.rest, optics.shape
        self._optics, self._spectrum = optics, np.array(optics.spectrum)
        self._templates: dict[float, np.ndarray] = {}
        self.point = point_stamp(optics)

    @cached_property
    def point_covariance(self) -> np.ndarray:
        """Of a point's free fluxes."""
        return inverse(self.normal_matrix(self.point, 0.0), RIDGE)

    def maps(self, modes: np.ndarray) -> list[np.ndarray]:
        """N⁻¹d for each band, ready to be correlated with a stamp."""
        weighted = fourier.mixed(self._precision, modes)
        return [
            fourier.filtered(band, rest, self._shape)
            for band, rest in zip(weighted, self._rest, strict=True)
        ]

    def normal_matrix(
        self, stamp: stamps.Stamp, radius: float, derivative: bool = False
    ) -> np.ndarray:
        """The inverse covariance of the bands' fluxes; or that for a shift along one axis."""
        eta, template = self._eta, self._template(stamp, radius)
        return self._ring_weights @ (template**2 * (2 * (np.pi * eta) ** 2 if derivative else 1))

    def normal_matrix_of(self, modes: np.ndarray) -> np.ndarray:
        """The same for a stamp that is not round."""
        power = np.abs(modes) ** 2 * fourier.mode_measure(self._shape) * self._rest
        return np.einsum("abyx,ayx,byx->ab", self._precision, power, self._rest)

    def overlaps(self, radii: np.ndarray, distance: float) -> np.ndarray:
        """(radius, band): the normal matrix between targets, and a point this far from them."""
        point = self._template(self.point, 0.0) * j0(2 * np.pi * distance * self._eta)
        return self._targets(radii) * point @ self._target_weights.T

    def among_targets(self, radii: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The normal matrix between targets of two lists of radii, at one place."""
        return (
            self._targets(radii) * (self._spectrum @ self._target_weights) @ self._targets(others).T
        )

    def solve(self, modes: np.ndarray, stamp: stamps.Stamp, places: np.ndarray) -> np.ndarray:
        """The fluxes of all the places, fitted together by conjugate gradients."""
        covariance = inverse(self.normal_matrix(stamp, 0.0), RIDGE)
        left = sums(self.maps(modes), stamp, places)
        fluxes, direction = np.zeros(left.shape), left @ covariance
        size = np.sum(left * direction)
        for _ in range(MAX_STEPS):
            if np.sum(left * (left @ covariance), axis=1).max(initial=0) < SOLVED**2:
                break
            response = sums(
                self.maps(stamp_model(stamp, places, direction, self._optics)), stamp, places
            )
            step = size / np.sum(direction * response)
            fluxes += step * direction
            left -= step * response
            size, before = np.sum(left * (left @ covariance)), size
            direction = left @ covariance + size / before * direction
        return fluxes

    def _template(self, stamp: stamps.Stamp, radius: float) -> np.ndarray:
        variances = stamp.base + stamp.growth * radius**2
        return stamp.shares @ gaussian_transfer(variances[:, None], self._eta)

    def _targets(self, radii: np.ndarray) -> np.ndarray:
        for radius in set(radii.tolist()) - self._templates.keys():
            self._templates[radius] = self._template(self._optics.stamp, radius)
        return np.array([self._templates[radius] for radius in radii.tolist()])

    @cached_property
    def _target_weights(self) -> np.ndarray:
        return np.tensordot(self._spectrum, self._ring_weights, 1)

    @cached_property
    def _eta(self) -> np.ndarray:
        return np.arange(self._ring_weights.shape[-1]) / (FINE * max(self._shape))

    @cached_property
    def _precision(self) -> np.ndarray:
        return precision_of(self._mix)

    @cached_property
    def _ring_weights(self) -> np.ndarray:
        fine, measure = rings_of(self._shape, 6).fine, fourier.mode_measure(self._shape)
        return _by_ring(self._precision, self._rest, measure, fine, fine.max() + 1)


@compiled
def _by_ring(
    precision: np.ndarray, rest: np.ndarray, measure: np.ndarray, fine: np.ndarray, rings: int
) -> np.ndarray:
    result = np.zeros((len(rest), len(rest), rings))
    for one in range(len(rest)):
        for other in range(len(rest)):
            for y in range(rest.shape[1]):
                for x in range(rest.shape[2]):
                    weight = rest[one, y, x] * rest[other, y, x] * measure[x]
                    result[one, other, fine[y, x]] += precision[one, other, y, x] * weight
    return result


def point_stamp(optics: Optics) -> stamps.Stamp:
    return stamps.Stamp(np.ones(1), np.zeros(1), optics.transfers.core_variance)


def stamp_model(
    stamp: stamps.Stamp, places: np.ndarray, fluxes: np.ndarray, optics: Optics
) -> np.ndarray:
    """The modes of stamps at (x, y, radius), with fluxes (place, band)."""
    images = np.zeros((fluxes.shape[1], *optics.shape))
    for image, band in zip(images, fluxes.T, strict=True):
        for (x, y, radius), flux in zip(places.tolist(), band.tolist(), strict=True):
            stamps.paint(image, stamp, x, y, radius, flux)
    return np.array([fourier.forward(image) for image in images]) * optics.rest


def sums(maps: list[np.ndarray], stamp: stamps.Stamp, places: np.ndarray) -> np.ndarray:
    """(place, band): each map correlated with the stamp at each (x, y, radius)."""
    values = [
        [stamps.correlate(image, stamp, *place) for image in maps] for place in places.tolist()
    ]
    return np.array(values).reshape(len(places), len(maps))
