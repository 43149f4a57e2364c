"""Fits in which a source has a free flux in every band."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.background.neighbours import RIDGE, Solver, couplings, rough_solver
from psnakes_dist.detection.patch import fourier, stamps
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.small_matrices import inverse
from psnakes_dist.model.beams import gaussian_transfer

MAX_STEPS = 20
SOLVED = 0.05  # the largest S/N that a joint fit may leave at any of its places
NEARLY_SOLVED = 0.5  # and that from which a rough step gets there
LEAST_DISTINCT = 1e-3  # an eigenvalue of the correlations of the bands
SAMPLES = 4  # of a template, for each ring of modes


class Contaminant(NamedTuple):
    """A point source that was subtracted from the bands; or, with an S/N of 0, only suspected."""

    x: float
    y: float
    snr: float
    fluxes: np.ndarray
    covariance: np.ndarray  # of those, in the patch's typical noise, if all else were known


class BandFitter:
    """The normal equations for stamps in the noise whose inverse is `precision`."""

    def __init__(self, precision: np.ndarray, optics: Optics):
        self._precision, self._rest, self._shape = precision, optics.rest, optics.shape
        self._optics, self._spectrum = optics, np.array(optics.spectrum)
        self._templates: dict[float, np.ndarray] = {}
        self.point = point_stamp(optics)

    @cached_property
    def point_normal(self) -> np.ndarray:
        return self.normal_matrix(self.point, 0.0)

    @cached_property
    def point_covariance(self) -> np.ndarray:
        """Of a point's free fluxes."""
        return inverse(self.point_normal, RIDGE)

    def maps(self, modes: np.ndarray) -> np.ndarray:
        """N⁻¹d for each band, ready to be correlated with a stamp."""
        return fourier.mixed(self._precision, modes, self._shape, self._rest)

    def normal_matrix(
        self, stamp: stamps.Stamp, radius: float, derivative: bool = False
    ) -> np.ndarray:
        """The inverse covariance of the bands' fluxes; or that for a shift along one axis."""
        eta, template = self._eta, self._template(stamp, radius)
        return self._ring_weights @ (template**2 * (2 * (np.pi * eta) ** 2 if derivative else 1))

    def normal_matrix_of(self, modes: np.ndarray) -> np.ndarray:
        """The same for a stamp that is not round."""
        power = np.abs(modes) ** 2 * fourier.mode_measure(self._shape) * self._rest
        return np.einsum("ayx,abyx,byx->ab", self._rest, self._precision, power)

    def overlaps(self, radii: np.ndarray, distance: float) -> np.ndarray:
        """(radius, band): the normal matrix between targets, and a point this far from them."""
        point = self._point_template * j0(2 * np.pi * distance * self._eta)
        return self._targets(radii) * point @ self._target_weights.T

    def among_targets(self, radii: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The normal matrix between targets of two lists of radii, at one place."""
        return (
            self._targets(radii) * (self._spectrum @ self._target_weights) @ self._targets(others).T
        )

    def solve(
        self, modes: np.ndarray, places: np.ndarray, roughly: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points' fluxes, fitted together by conjugate gradients; and the maps without them."""
        solved = NEARLY_SOLVED if roughly else SOLVED
        return self._solve(modes, places, self._rough_solver(places), solved)

    def corrections(self, modes: np.ndarray, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """To fluxes that are nearly right. No maps are wanted, so the last step is a rough one."""
        rest, guess_for = (
            modes - stamp_model(self.point, places, fluxes, self._optics),
            self._rough_solver(places),
        )
        steps, maps = self._solve(rest, places, guess_for, NEARLY_SOLVED)
        return steps + guess_for(sums(maps, self.point, places))

    def _rough_solver(self, places: np.ndarray) -> Solver:
        return rough_solver(places[:, :2], self._couplings, self._shape)

    def _solve(
        self, modes: np.ndarray, places: np.ndarray, guess_for: Solver, solved: float
    ) -> tuple[np.ndarray, np.ndarray]:
        point, covariance, maps = self.point, self.point_covariance, self.maps(modes)
        left = sums(maps, point, places)
        fluxes, direction = np.zeros(left.shape), guess_for(left)
        size = np.sum(left * direction)
        for _ in range(MAX_STEPS):
            if np.sum(left * (left @ covariance), axis=1).max(initial=0) < solved**2:
                break
            light, units = self._light(places, direction)
            response = sums(light, point, places) * units
            step = size / np.sum(direction * response)
            fluxes += step * direction
            left -= step * response
            for own, change, unit in zip(maps, light, units.tolist(), strict=True):
                stamps.add_scaled(own.reshape(-1), change.reshape(-1), -step * unit)
            guess = guess_for(left)
            size, before = np.sum(left * guess), size
            direction = guess + size / before * direction
        return fluxes, maps

    def _light(self, places: np.ndarray, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `maps` of points with these fluxes, and the unit of each."""
        matrices, units = self._among_stamps
        images = np.zeros((len(units), *self._shape), matrices.dtype)
        _paint(images, self.point, places, fluxes * units)
        return fourier.convolved_all(images, matrices), units

    @cached_property
    def _among_stamps(self) -> tuple[np.ndarray, np.ndarray]:
        """N⁻¹ between the bands' stamps, for fluxes in units of S/N; and those units.

        It only steers a solver, so single precision serves, unless some bands are nearly copies.
        """
        units = np.sqrt(np.maximum(np.diag(self.point_normal), 1e-300))
        is_tame = np.linalg.eigvalsh(self.point_normal / np.outer(units, units))[0] > LEAST_DISTINCT
        matrices = np.empty(self._precision.shape, np.float32 if is_tame else float)
        gains = self._rest / units[:, None, None]
        for one, other in zip(*np.tril_indices(len(units)), strict=True):  # no more is read
            own = self._precision[one, other] * gains[one]
            np.multiply(own, gains[other], out=matrices[one, other], casting="same_kind")
        return matrices, units

    @cached_property
    def _couplings(self) -> np.ndarray:
        return couplings(self._ring_weights * self._point_template**2, self._eta[1])

    def _template(self, stamp: stamps.Stamp, radius: float) -> np.ndarray:
        variances = stamp.base + stamp.growth * radius**2
        return stamp.shares @ gaussian_transfer(variances[:, None], self._eta)

    def _targets(self, radii: np.ndarray) -> np.ndarray:
        for radius in set(radii.tolist()) - self._templates.keys():
            self._templates[radius] = self._template(self._optics.stamp, radius)
        return np.array([self._templates[radius] for radius in radii.tolist()])

    @cached_property
    def _point_template(self) -> np.ndarray:
        return self._template(self.point, 0.0)

    @cached_property
    def _target_weights(self) -> np.ndarray:
        return np.tensordot(self._spectrum, self._ring_weights, 1)

    @cached_property
    def _eta(self) -> np.ndarray:
        return np.arange(self._ring_weights.shape[-1]) / (SAMPLES * max(self._shape))

    @cached_property
    def _ring_weights(self) -> np.ndarray:
        sample, measure = _sample_of(self._shape), fourier.mode_measure(self._shape)
        weights = _by_ring(self._precision, self._rest, measure, sample, sample.max() + 1)
        return weights[..., : np.flatnonzero(weights.any(axis=(0, 1))).max(initial=1) + 1].copy()


@lru_cache(maxsize=4)
def _sample_of(shape: tuple[int, ...]) -> np.ndarray:
    return np.rint(fourier.frequencies(shape)[2] * SAMPLES * max(shape)).astype(np.intp)


@compiled
def _by_ring(
    precision: np.ndarray, rest: np.ndarray, measure: np.ndarray, fine: np.ndarray, rings: int
) -> np.ndarray:
    result = np.zeros((len(rest), len(rest), rings))
    for one in range(len(rest)):
        for other in range(one + 1):
            for y in range(rest.shape[1]):
                for x in range(rest.shape[2]):
                    weight = rest[one, y, x] * rest[other, y, x] * measure[x]
                    result[one, other, fine[y, x]] += precision[one, other, y, x] * weight
            for ring in range(rings):
                result[other, one, ring] = result[one, other, ring]
    return result


def point_stamp(optics: Optics) -> stamps.Stamp:
    return stamps.Stamp(np.ones(1), np.zeros(1), optics.transfers.core_variance)


def stamp_model(
    stamp: stamps.Stamp, places: np.ndarray, fluxes: np.ndarray, optics: Optics
) -> np.ndarray:
    """The modes of stamps at (x, y, radius), with fluxes (place, band)."""
    images = np.zeros((fluxes.shape[1], *optics.shape))
    _paint(images, stamp, places, np.ascontiguousarray(fluxes))
    modes = fourier.forward_all(images)
    return np.multiply(modes, optics.rest, out=modes)


@compiled
def _paint(images: np.ndarray, stamp: stamps.Stamp, places: np.ndarray, fluxes: np.ndarray) -> None:
    for band in range(len(images)):
        for at in range(len(places)):
            x, y, radius = places[at]
            stamps.paint(images[band], stamp, x, y, radius, fluxes[at, band])


@compiled
def sums(maps: np.ndarray, stamp: stamps.Stamp, places: np.ndarray) -> np.ndarray:
    """(place, band): each map correlated with the stamp at each (x, y, radius)."""
    values = np.empty((len(places), len(maps)))
    for band in range(len(maps)):
        for at in range(len(places)):
            x, y, radius = places[at]
            values[at, band] = stamps.correlate(maps[band], stamp, x, y, radius)
    return values
