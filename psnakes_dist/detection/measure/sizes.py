"""The joint errors of a source that was fitted as an ellipse, or as one of a close pair."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.gaussians import ELLIPSE, FLUX, POINT, ROUND, Gaussians
from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.sources import Source
from psnakes_dist.detection.patch.blob import Blob

REACH = 5.0  # of a source's sigmas; neighbours beyond it share no error with it
HALO_SNR = 2.5  # above it, a source is taken to be no Gaussian, and its errors allow for that
GUESSED = 0.3  # the error of the light in holes, and under the taper


class Size(NamedTuple):
    """Before the beam. The variances along x and y are mean ± plus, and their covariance cross."""

    moments: np.ndarray  # mean, plus and cross
    covariance: np.ndarray


NO_SIZE = Size(np.full(3, np.nan), np.full((3, 3), np.nan))


def joint_covariance(source: Source, fit: JointFit) -> np.ndarray:
    """Of the source's parameters in `Gaussians`, with those of its neighbours free."""
    blob, residual = source.blob, fit.residual
    sigma = fit.psf.sigma(math.sqrt(blob.radius**2 + math.hypot(blob.plus, blob.cross)))
    near = [s for s in fit.accepted.within(blob.x, blob.y, REACH * sigma) if s is not source]
    least = 1 / residual.snr_of(blob._replace(flux=1.0))
    blobs = [blob._replace(flux=max(blob.flux, least)), *(other.blob for other in near)]
    kinds, own = [_kind(one) for one in (source, *near)], _kind(source)
    covariance = np.zeros((ELLIPSE, ELLIPSE))
    gaussians = residual.gaussians(source.likelihood.variance)
    covariance[:own, :own] = gaussians.covariance(blobs, kinds)[:own, :own]
    if source.extended:
        missing = 1 - fit.apodised.support_around(blob.x, blob.y, fit.psf.sigma(blob.radius))
        wings = _wings(gaussians, source) if source in fit.accepted else 0.0
        scales = np.r_[blob.flux, 0, 0, np.full(3, blob.radius**2)] * (np.arange(ELLIPSE) < own)
        # Light that is missed lies far out: the moments grow twice as fast as the flux.
        growth = wings * np.r_[blob.flux, 0, 0, 2 * size_of(source, covariance).moments]
        covariance += np.diag((GUESSED * missing * scales) ** 2) + np.outer(growth, growth)
    return covariance


def _wings(gaussians: Gaussians, source: Source) -> float:
    """The share by which a halo of twice the size would change the flux, if it is there."""
    (x, y, radius, flux, plus, cross), point = source.blob, source.peak.radius
    halo = Blob(
        x, y, math.sqrt(4 * max(radius**2 - point**2, 0) + 1.5 * point**2), 1.0, 4 * plus, 4 * cross
    )
    trade = gaussians.covariance([source.blob, halo], [_kind(source), FLUX])[-1]
    slope = gaussians.seen(halo) / gaussians.variance
    return (trade[0] + trade[-1]) * slope / flux if trade[-1] * slope**2 > HALO_SNR**2 else 0.0


def size_of(source: Source, covariance: np.ndarray) -> Size:
    blob = source.blob
    mean = blob.radius**2 - source.peak.radius**2
    return Size(np.array([mean, blob.plus, blob.cross]), covariance[3:, 3:])


def _kind(source: Source) -> int:
    return POINT if not source.extended else ROUND if source.blob.is_round else ELLIPSE
