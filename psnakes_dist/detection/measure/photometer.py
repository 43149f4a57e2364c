"""A source's flux in each band, and at each size, with its neighbours' fluxes fitted again too."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri

from psnakes_dist.detection.likelihood.band_weights import BandWeights
from psnakes_dist.detection.likelihood.matched_filter import snr_at
from psnakes_dist.detection.observation.component import Component, Parts
from psnakes_dist.detection.population.spectra import Seen, weigh_spectra
from psnakes_dist.detection.scene.contaminants.rivalry import DISTINCT
from psnakes_dist.detection.scene.own_spectra import in_local_noise
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.kernels.spatial_index import SpatialIndex
from psnakes_dist.model.systematics import SYSTEMATICS

NODES = 24  # of a size curve
ODD_SPECTRUM = 1e-3  # the share of clean sources whose spectrum is taken for another
SHIFTED, WIDENED = 1.0, 1.05  # what a point must do to a flux, in errors, or to its error
REACH, MOST_NEIGHBOURS = 6.0, 6  # of a source's sigmas in the widest band; and the nearest there


class BandFluxes(NamedTuple):
    fluxes: np.ndarray
    covariance: np.ndarray

    def fields(self) -> dict[str, np.ndarray]:
        """Those of a measurement."""
        errors = np.sqrt(self.covariance.diagonal())
        return {"band_fluxes": np.array([self.fluxes, errors]), "band_covariance": self.covariance}

    def as_spectrum(self, spectrum: Sequence[float]) -> tuple[float, float, float]:
        """The multiple of a spectrum that fits them best, its variance, and the χ² about it."""
        normal = inverse(self.covariance, 1e-12)
        variance = 1 / float(spectrum @ normal @ spectrum)
        flux = variance * float(spectrum @ normal @ self.fluxes)
        left = self.fluxes - np.multiply(flux, spectrum)
        return flux, variance, float(left @ normal @ left)


class _Neighbours(NamedTuple):
    """All their bands, one neighbour after another, in the typical noise."""

    left: np.ndarray  # ρ of the residual
    covariance: np.ndarray  # of their fluxes under their priors, if the source's were known


class Photometer:
    """A component's flux is what has been subtracted of it, which may be 0."""

    def __init__(self, residual: Residual, subtracted: list[Component]):
        self._residual, self._psf, self._subtracted = residual, residual.psf, subtracted

    def in_bands(self, component: Component, variance: float, parts: Parts = ()) -> BandFluxes:
        """When every band's flux is free, and ν has this variance in the component's filter.

        It stands for these subtracted `parts`.
        """
        (weights, maps), residual = (
            self._without_nulling,
            self._residual.nearest(component.spectrum),
        )
        seen = Seen(weights.seen(maps, (component,)), weights.normal((component,)))
        if near := self._near(component, parts):
            beside, couplings = self._neighbours(near, weights, maps), weights.couplings
            overlap = np.hstack([couplings.between(component, own) for own in near])
            # It is taken for round there, so what it loses is scaled to its own normal matrix.
            own, taken = couplings.between(component, component), overlap @ beside.covariance
            left = own - (1 - DISTINCT) * taken @ overlap.T
            more = inverse(left, 1e-12) - inverse(own, 1e-12)
            normal = inverse(inverse(seen.normal, 1e-12) + more, 1e-12)
            seen = Seen(seen.rho - taken @ beside.left, normal)
        step = inverse(seen.normal, 1e-12) @ seen.rho
        local = in_local_noise(seen, residual, *component.place, variance)
        return BandFluxes(self._psf.fluxes_of(component) + step, inverse(local.normal, 1e-12))

    def at_sizes(
        self, component: Component, variance: float, place: tuple[float, float], radii: np.ndarray
    ) -> np.ndarray:
        """(flux or error, radius), for the spectrum that is sought, where ν has this variance."""
        residual = self._residual
        errors = np.array([residual.flux_error(r, variance) for r in radii.tolist()])
        with residual.trying(component):
            likelihood = residual.likelihood._replace(variance=variance)
            snr = np.array([snr_at(likelihood, *place, radius) for radius in radii])
        shift, share, _ = self._allowance(component, radii)
        return np.array([(snr * errors - shift) / share, errors / np.sqrt(share)])

    def contamination(self, component: Component, variance: float) -> tuple[float, bool]:
        """The factor by which points raise a source's variance, and whether that matters."""
        if not self._has_contaminants:
            return 1.0, False
        error = self._residual.flux_error(component.radius, variance)
        _, share, removed = self._allowance(component, np.array([component.radius]))[:, 0]
        return 1 / share, bool(share < WIDENED**-2 or abs(removed) > SHIFTED * error)

    def has_odd_spectrum(self, bands: BandFluxes) -> bool:
        """Of a source that is to follow the spectrum exactly, since its size depends on that."""
        flux, variance, misfit = bands.as_spectrum(self._psf.spectrum)
        allowed = chdtri(len(bands.fluxes) - 1, ODD_SPECTRUM)
        return bool(misfit > allowed + (SYSTEMATICS.spectrum * flux) ** 2 / variance)

    def _allowance(self, component: Component, radii: np.ndarray) -> np.ndarray:
        """At each radius, for fitting the contaminants again: the shift of the source's flux, the
        share of its information that is left, and what they would have added to its flux."""
        near = self._near(component, (), contaminants=True) if self._has_contaminants else []
        if not near:
            return np.array([0 * radii, 0 * radii + 1, 0 * radii])
        weights, sizes = self._residual.weights, np.r_[component.radius, radii]
        beside, couplings = self._neighbours(near, weights, self._residual.maps), weights.couplings
        own, *others = np.hstack(
            [
                couplings.with_sought(sizes, one, math.dist(one.place, component.place))
                for one in near
            ]
        )
        overlap, normal = np.array(others), couplings.among_sought(radii, radii).diagonal()
        taken = overlap @ beside.covariance
        share = np.maximum(1 - np.sum(taken * overlap, axis=1) / normal, DISTINCT)
        removed = overlap @ np.concatenate([self._psf.fluxes_of(one) for one in near])
        return np.array(
            [taken @ (beside.left + component.flux * own) / normal, share, removed / normal]
        )

    def _near(
        self, component: Component, parts: Parts, contaminants: bool = False
    ) -> list[Component]:
        sigma = self._psf.sigma(component.radius)
        reach = REACH * (sigma if contaminants else math.hypot(sigma, self._psf.widest_blur))
        near = [
            own
            for own in self._index.within(*component.place, reach)
            if own != component and own not in parts and own.is_contaminant >= contaminants
        ]
        return sorted(near, key=lambda own: math.dist(own.place, component.place))[:MOST_NEIGHBOURS]

    def _neighbours(
        self, near: list[Component], weights: BandWeights, maps: np.ndarray
    ) -> _Neighbours:
        prior, left, priors = self._psf.spectrum_prior, [], []
        normal = np.block(
            [[weights.couplings.between(one, other) for one in near] for other in near]
        )
        for at, own in enumerate(near):
            left.append(weights.seen(maps, (own,)))
            fluxes, bands = self._psf.fluxes_of(own), slice(at * len(maps), (at + 1) * len(maps))
            if self._psf.follows == "exactly" and not own.is_contaminant:
                priors.append(np.outer(fluxes, fluxes))
            else:
                whole = np.sign(own.flux) * (left[-1] + normal[bands, bands] @ fluxes)
                variance = self._residual.variance_at(*own.place)
                seen = Seen(whole, normal[bands, bands]).in_noise(variance)
                priors.append(weigh_spectra(seen, prior).as_gaussian(prior.weights) / variance)
        joint = Seen(np.concatenate(left), normal)
        return _Neighbours(joint.rho, joint.posterior_covariance(block_diag(*priors)))

    @cached_property
    def _has_contaminants(self) -> bool:
        return any(own.is_contaminant for own in self._subtracted)

    @cached_property
    def _index(self) -> SpatialIndex[Component]:
        index = SpatialIndex[Component]()
        for own in self._subtracted:
            if not own.is_line:
                index.add(own, *own.place, 0.0)
        return index

    @cached_property
    def _without_nulling(self) -> tuple[BandWeights, np.ndarray]:
        """The weights, and the residual's maps. A nulled spectrum would leave the bands unknown."""
        residual, noise = self._residual, self._residual.noise
        if not self._psf.nulled:
            return residual.weights, residual.maps
        weights = BandWeights(noise.model.precision, self._psf)
        modes = weights.weighted(noise.bands) + weights.modes_of(
            tuple(noise.changes(self._subtracted))
        )
        return weights, fourier.images_of(modes, self._psf.shape)
