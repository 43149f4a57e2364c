"""What the bands hold, each on its own, once the sources are subtracted."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.likelihood.painting import band_modes, component_modes
from psnakes_dist.detection.noise.band_fits import BandFitter, Contaminant
from psnakes_dist.detection.noise.classification import DISTINCT
from psnakes_dist.detection.noise.neighbours import RIDGE
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import derivatives
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels.inversion import inverse

REACH = 6.0  # of a target's sigmas; a point beyond it shares no error with the target


class FreeFluxes(NamedTuple):
    """Of one source, in the patch's typical noise."""

    fluxes: np.ndarray
    variances: np.ndarray
    misfit: float  # their χ² about the spectrum that is sought


class Allowance(NamedTuple):
    """What it does to a target's flux, at each radius, that the points beside it are uncertain."""

    shift: np.ndarray | float = 0.0
    share: np.ndarray | float = 1.0  # of the information that is left
    removed: np.ndarray | float = 0.0  # what the points themselves would have added to the flux
    suspected: bool = False  # whether there may be another, which was not subtracted

    def applied(self, flux: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (flux - self.shift) / self.share, error / np.sqrt(self.share)


class BandResiduals:
    """The `modes` plus the `changes`. A component's flux is that which has been subtracted."""

    def __init__(
        self,
        modes: np.ndarray,
        fitter: BandFitter,
        changes: Sequence[Component],
        points: Sequence[Contaminant],
        psf: PSF,
    ):
        self._modes, self._changes, self._points, self._psf = modes, changes, points, psf
        self._fitter, self._spectrum = fitter, np.array(psf.spectrum)

    def free_fluxes(self, component: Component) -> FreeFluxes:
        profile, spectrum = self._psf.profile, self._spectrum
        if component.is_round:
            normal = self._fitter.normal_matrix(profile, component.radius)
            left = sums(self._maps, profile, np.array([component.disc]))[0]
        else:
            normal = self._fitter.normal_matrix_of(
                component_modes([component._replace(flux=1.0)], self._psf)
            )
            spread = component.spread(profile.base)
            left = np.array(
                [derivatives(own, component.x, component.y, spread)[0, 0] for own in self._maps]
            )
        covariance, sought = inverse(normal, RIDGE), spectrum @ normal @ spectrum
        # Between copies of one band, `sought` is lost to rounding.
        misfit = left @ covariance @ left - (spectrum @ left) ** 2 / sought if sought > 0 else 0.0
        return FreeFluxes(
            covariance @ left + spectrum * component.flux, np.diag(covariance), misfit
        )

    def allowance(self, component: Component, radii: np.ndarray) -> Allowance:
        """For fitting the points' fluxes again, together with the target's."""
        fitter, reach = self._fitter, REACH * self._psf.sigma(component.radius)
        near = [point for point in self._points if math.dist(point[:2], component.place) < reach]
        if not near:
            return Allowance()
        normal, (shift, lost, removed) = fitter.point_normal, np.zeros((3, len(radii)))
        for x, y, _, fluxes, covariance in near:
            overlap = fitter.overlaps(
                np.r_[component.radius, radii], math.dist((x, y), component.place)
            )
            seen = sums(self._maps, fitter.point, np.array([[x, y, 0.0]]))[0]
            seen += normal @ fluxes + component.flux * overlap[0]
            shift += overlap[1:] @ (covariance @ seen - fluxes)
            lost += np.sum(overlap[1:] @ covariance * overlap[1:], axis=1)
            removed += overlap[1:] @ fluxes
        suspected = any(
            not point.snr and math.dist(point[:2], component.place) < reach / 2 for point in near
        )
        own = np.diag(fitter.among_targets(radii, radii))
        return Allowance(
            shift / own, np.maximum(1 - lost / own, DISTINCT), removed / own, suspected
        )

    @cached_property
    def _maps(self) -> np.ndarray:
        return self._fitter.maps(self._modes + band_modes(self._changes, self._psf))
