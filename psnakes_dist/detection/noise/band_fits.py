"""Fits in which a source has a free flux in every band."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.noise.neighbours import RIDGE, Solver, couplings, quick_solver
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier, triangles
from psnakes_dist.kernels.compiled import compiled, compiled_lean
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.model.beams import gaussian_transfer

MAX_STEPS = 20
SOLVED = 0.05  # the largest S/N that a joint fit may leave at any of its places
NEARLY_SOLVED = 0.5  # and that from which a quick step gets there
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
    """The normal equations for profiles in the noise whose inverse has the triangle `precision`."""

    def __init__(self, precision: np.ndarray, psf: PSF):
        self._precision, self._rest, self._shape = precision, psf.rest, psf.shape
        self._psf, self._spectrum = psf, np.array(psf.spectrum)
        self._templates: dict[float, np.ndarray] = {}
        self.point = point_profile(psf)

    @cached_property
    def point_normal(self) -> np.ndarray:
        return self.normal_matrix(self.point, 0.0)

    @cached_property
    def point_covariance(self) -> np.ndarray:
        """Of a point's free fluxes."""
        return inverse(self.point_normal, RIDGE)

    def maps(self, modes: np.ndarray) -> np.ndarray:
        """N⁻¹d for each band, ready to be correlated with a profile."""
        return fourier.mixed(self._precision, modes, self._shape, self._rest)

    def normal_matrix(
        self, profile: profiles.Profile, radius: float, derivative: bool = False
    ) -> np.ndarray:
        """The inverse covariance of the bands' fluxes; or that for a shift along one axis."""
        eta, template = self._eta, self._template(profile, radius)
        return self._ring_weights @ (template**2 * (2 * (np.pi * eta) ** 2 if derivative else 1))

    def normal_matrix_of(self, modes: np.ndarray) -> np.ndarray:
        """The same for a profile that is not round."""
        power = np.abs(modes) ** 2 * fourier.mode_measure(self._shape) * self._rest
        pairs = zip(self._precision, *np.tril_indices(len(power)), strict=True)
        terms = [np.einsum("yx,yx,yx", own, power[a], self._rest[b]) for own, a, b in pairs]
        return triangles.square(np.array(terms))

    def overlaps(self, radii: np.ndarray, distance: float) -> np.ndarray:
        """(radius, band): the normal matrix between targets, and a point this far from them."""
        point = self._point_template * j0(2 * np.pi * distance * self._eta)
        return self._targets(radii) @ (self._target_weights * point).T

    def among_targets(self, radii: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The normal matrix between targets of two lists of radii, at one place."""
        return (
            self._targets(radii) * (self._spectrum @ self._target_weights) @ self._targets(others).T
        )

    def solve(self, maps: np.ndarray, places: np.ndarray, quick: bool = False) -> np.ndarray:
        """Points' fluxes, fitted together by conjugate gradients. They are taken out of `maps`."""
        solved = NEARLY_SOLVED if quick else SOLVED
        return self._solve(maps, places, self._quick_solver(places), solved)

    def corrections(self, modes: np.ndarray, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """To fluxes that are nearly right. No maps are wanted, so the last step is a quick one."""
        model = profile_model(self.point, places, fluxes, self._psf)
        maps = self.maps(np.subtract(modes, model, out=model))
        guess_for = self._quick_solver(places)
        steps = self._solve(maps, places, guess_for, NEARLY_SOLVED)
        return steps + guess_for(sums(maps, self.point, places))

    def _quick_solver(self, places: np.ndarray) -> Solver:
        return quick_solver(places[:, :2], self._couplings, self._shape)

    def _solve(
        self, maps: np.ndarray, places: np.ndarray, guess_for: Solver, solved: float
    ) -> np.ndarray:
        point, covariance = self.point, self.point_covariance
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
                profiles.add_scaled(own.reshape(-1), change.reshape(-1), -step * unit)
            guess = guess_for(left)
            size, before = np.sum(left * guess), size
            direction = guess + size / before * direction
        return fluxes

    def _light(self, places: np.ndarray, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `maps` of points with these fluxes, and the unit of each."""
        matrices, units = self._among_profiles
        images = np.zeros((len(units), *self._shape), matrices.dtype)
        _paint(images, self.point, places, fluxes * units)
        return fourier.convolved_all(images, matrices), units

    @cached_property
    def _among_profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """N⁻¹ between the bands' profiles, for fluxes in units of S/N; and those units.

        It only steers a solver, so single precision serves, unless some bands are nearly copies.
        """
        units = np.sqrt(np.maximum(np.diag(self.point_normal), 1e-300))
        is_tame = np.linalg.eigvalsh(self.point_normal / np.outer(units, units))[0] > LEAST_DISTINCT
        matrices = np.empty(self._precision.shape, np.float32 if is_tame else float)
        _between(self._precision, self._rest / units[:, None, None], matrices)
        return matrices, units

    @cached_property
    def _couplings(self) -> np.ndarray:
        return couplings(self._ring_weights * self._point_template**2, self._eta[1])

    def _template(self, profile: profiles.Profile, radius: float) -> np.ndarray:
        variances = profile.base + profile.growth * radius**2
        return profile.shares @ gaussian_transfer(variances[:, None], self._eta)

    def _targets(self, radii: np.ndarray) -> np.ndarray:
        for radius in set(radii.tolist()) - self._templates.keys():
            self._templates[radius] = self._template(self._psf.profile, radius)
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
        last = np.flatnonzero(weights.any(axis=0)).max(initial=1)
        return triangles.square(weights[:, : last + 1])


@lru_cache(maxsize=4)
def _sample_of(shape: tuple[int, ...]) -> np.ndarray:
    return np.rint(fourier.frequencies(shape)[2] * SAMPLES * max(shape)).astype(np.intp)


@compiled_lean
def _between(precision: np.ndarray, gains: np.ndarray, result: np.ndarray) -> None:
    """Set `result` to the triangle with the gains on both of its sides."""
    for y in range(gains.shape[1]):
        for one in range(len(gains)):
            for other in range(one + 1):
                plane = one * (one + 1) // 2 + other
                for x in range(gains.shape[2]):
                    own = precision[plane, y, x] * gains[one, y, x]
                    result[plane, y, x] = own * gains[other, y, x]


@compiled
def _by_ring(
    precision: np.ndarray, rest: np.ndarray, measure: np.ndarray, fine: np.ndarray, rings: int
) -> np.ndarray:
    result, rows = np.zeros((len(precision), rings)), rest.shape[1]
    line = np.empty(len(measure))
    for one in range(len(rest)):
        for other in range(one + 1):
            plane = one * (one + 1) // 2 + other
            for y in range(rows // 2 + 1):  # with its mirror image, which has the same rings
                line[:] = 0.0
                for side in range(1 + (0 < 2 * y < rows)):
                    row = rows - y if side else y
                    for x in range(len(line)):
                        gain = rest[one, row, x] * rest[other, row, x]
                        line[x] += precision[plane, row, x] * gain
                for x in range(len(line)):
                    result[plane, np.uint64(fine[y, x])] += line[x] * measure[x]
    return result


def point_profile(psf: PSF) -> profiles.Profile:
    return profiles.Profile(np.ones(1), np.zeros(1), psf.transfers.core_variance)


def profile_model(
    profile: profiles.Profile, places: np.ndarray, fluxes: np.ndarray, psf: PSF
) -> np.ndarray:
    """The modes of profiles at (x, y, radius), with fluxes (place, band)."""
    images = np.zeros((fluxes.shape[1], *psf.shape))
    _paint(images, profile, places, np.ascontiguousarray(fluxes))
    modes = fourier.forward_all(images)
    return np.multiply(modes, psf.rest, out=modes)


@compiled
def _paint(
    images: np.ndarray, profile: profiles.Profile, places: np.ndarray, fluxes: np.ndarray
) -> None:
    for band in range(len(images)):
        for at in range(len(places)):
            x, y, radius = places[at]
            profiles.paint(images[band], profile, x, y, radius, fluxes[at, band])
