"""What the bands hold, each on its own, once the sources are subtracted."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.background.band_fits import BandFitter, Contaminant, sums
from psnakes_dist.detection.background.neighbours import RIDGE
from psnakes_dist.detection.background.verdicts import DISTINCT
from psnakes_dist.detection.patch.blobs import Blob, band_modes, blob_modes
from psnakes_dist.detection.patch.ellipses import derivatives
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.small_matrices import inverse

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
    """The `modes` plus the blobs of `changes`. The flux of a blob that is asked about is that which
    has been subtracted of it."""

    def __init__(
        self,
        modes: np.ndarray,
        fitter: BandFitter,
        changes: Sequence[Blob],
        points: Sequence[Contaminant],
        optics: Optics,
    ):
        self._modes, self._changes, self._points, self._optics = modes, changes, points, optics
        self._fitter, self._spectrum = fitter, np.array(optics.spectrum)

    def free_fluxes(self, blob: Blob) -> FreeFluxes:
        stamp, spectrum = self._optics.stamp, self._spectrum
        if blob.is_round:
            normal = self._fitter.normal_matrix(stamp, blob.radius)
            left = sums(self._maps, stamp, np.array([blob[:3]]))[0]
        else:
            normal = self._fitter.normal_matrix_of(
                blob_modes([blob._replace(flux=1.0)], self._optics)
            )
            spread = blob.spread(stamp.base)
            left = np.array([derivatives(own, blob.x, blob.y, spread)[0, 0] for own in self._maps])
        covariance, sought = inverse(normal, RIDGE), spectrum @ normal @ spectrum
        # Between copies of one band, `sought` is lost to rounding.
        misfit = left @ covariance @ left - (spectrum @ left) ** 2 / sought if sought > 0 else 0.0
        return FreeFluxes(covariance @ left + spectrum * blob.flux, np.diag(covariance), misfit)

    def allowance(self, blob: Blob, radii: np.ndarray) -> Allowance:
        """For fitting the points' fluxes again, together with the target's."""
        fitter, reach = self._fitter, REACH * self._optics.sigma(blob.radius)
        near = [point for point in self._points if math.dist(point[:2], blob[:2]) < reach]
        if not near:
            return Allowance()
        normal, (shift, lost, removed) = fitter.point_normal, np.zeros((3, len(radii)))
        for x, y, _, fluxes, covariance in near:
            overlap = fitter.overlaps(np.r_[blob.radius, radii], math.dist((x, y), blob[:2]))
            seen = sums(self._maps, fitter.point, np.array([[x, y, 0.0]]))[0]
            seen += normal @ fluxes + blob.flux * overlap[0]
            shift += overlap[1:] @ (covariance @ seen - fluxes)
            lost += np.sum(overlap[1:] @ covariance * overlap[1:], axis=1)
            removed += overlap[1:] @ fluxes
        suspected = any(
            not point.snr and math.dist(point[:2], blob[:2]) < reach / 2 for point in near
        )
        own = np.diag(fitter.among_targets(radii, radii))
        return Allowance(
            shift / own, np.maximum(1 - lost / own, DISTINCT), removed / own, suspected
        )

    @cached_property
    def _maps(self) -> np.ndarray:
        return self._fitter.maps(self._modes + band_modes(self._changes, self._optics))
