"""The joint errors of a source that was fitted as an ellipse, or as one of a close pair."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.gaussians import ELLIPSE, POINT, ROUND
from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.sources import Source

REACH = 5.0  # of a source's sigmas; neighbours beyond it share no error with it
GUESSED = 0.3  # the error of the light in holes, and under the taper


class Size(NamedTuple):
    """Before the beam. The variances along x and y are mean ± plus, and their covariance cross."""

    moments: np.ndarray  # mean, plus and cross
    covariance: np.ndarray


NO_SIZE = Size(np.full(3, np.nan), np.full((3, 3), np.nan))


def joint_covariance(source: Source, fit: JointFit) -> np.ndarray:
    """Of the source's parameters in `Gaussians`, with those of its neighbours free."""
    blob, residual = source.blob, fit.residual
    sigma = fit.optics.sigma(math.sqrt(blob.radius**2 + math.hypot(blob.plus, blob.cross)))
    near = [s for s in fit.accepted.within(blob.x, blob.y, REACH * sigma) if s is not source]
    least = 1 / residual.snr_of(blob._replace(flux=1.0))
    blobs = [blob._replace(flux=max(blob.flux, least)), *(other.blob for other in near)]
    kinds = [_kind(own) for own in (source, *near)]
    covariance = np.zeros((ELLIPSE, ELLIPSE))
    gaussians = residual.gaussians(source.likelihood.variance)
    covariance[: kinds[0], : kinds[0]] = gaussians.covariance(blobs, kinds)
    if source.extended:
        missing = 1 - fit.frame.support_around(blob.x, blob.y, fit.optics.sigma(blob.radius))
        scales = np.r_[blob.flux, 0, 0, np.full(3, blob.radius**2)]
        covariance += np.diag((GUESSED * missing * scales) ** 2)
    return covariance


def size_of(source: Source, covariance: np.ndarray) -> Size:
    blob = source.blob
    mean = blob.radius**2 - source.peak.radius**2
    return Size(np.array([mean, blob.plus, blob.cross]), covariance[3:, 3:])


def _kind(source: Source) -> int:
    return POINT if not source.extended else ROUND if source.blob.is_round else ELLIPSE
