"""A source's flux as a function of the radius that is assumed for it."""

import numpy as np

from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import Source
from psnakes_dist.detection.patch.likelihood import flux_error, snr_at

NODES = 24


def size_curve(source: Source, residual: Residual, subtracted: bool) -> np.ndarray:
    """Radii across the prior, the likeliest flux at each, and its error."""
    prior, likelihood, (x, y, _, _) = residual.optics.radius, source.likelihood, source.peak
    radii = np.geomspace(prior.lower, prior.upper, NODES)
    if subtracted:
        residual.add(source.blob, 1.0)
    errors = np.array([flux_error(likelihood, radius) for radius in radii])
    snr = np.array([snr_at(likelihood, x, y, radius) for radius in radii])
    if subtracted:
        residual.add(source.blob, -1.0)
    return np.array([radii, snr * errors, errors])
