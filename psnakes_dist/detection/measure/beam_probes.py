"""Bright, isolated point sources, as measures of the beam."""

import math

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import flux_error, information
from psnakes_dist.detection.noise.interface import GAUSSIAN_EXCESS
from psnakes_dist.detection.scene.foreground import ROUGH
from psnakes_dist.detection.scene.scene import Scene

PROBE = np.dtype(
    [
        ("x", float),
        ("y", float),
        ("snr", float),
        ("size", float),  # of the free fit, over the stated beam's
        ("size_err", float),
        ("flux_share", float),  # the flux under the stated beam, over the free fit's
    ]
)
BRIGHT = 10.0  # S/N; choosing fainter ones would favour those that noise has made sharp or wide
ABOVE_CIRRUS = 25.0  # S/N, in emission
ISOLATED = 2.0  # FWHM from any neighbour that is not far fainter


def beam_probes(fit: Scene, intensity: np.ndarray) -> np.ndarray:
    """PROBE rows, brightest first. There are none unless points were sought in one band."""
    psf, probes = fit.psf, []
    for source in fit.accepted if psf.points and fit.apodised.bands == 1 else ():
        (x, y, radius, snr), point = source.free, source.peak
        foreground = intensity[fit.apodised.pixel(x, y)]
        least = ABOVE_CIRRUS if foreground > ROUGH else BRIGHT
        if (
            point.snr < least
            or fit.background.loudness[fit.apodised.pixel(x, y)] > GAUSSIAN_EXCESS
            or fit.apodised.support_around(x, y, 2 * psf.smallest_sigma) < 0.98
        ):
            continue
        near = fit.accepted.within(x, y, ISOLATED * psf.resolution(point.radius))
        if sum(other.peak.snr > 0.05 * point.snr for other in near) == 1:
            error = 1 / (snr * math.sqrt(information(source.likelihood, radius).size))
            fluxes = [
                peak.snr * flux_error(source.likelihood, peak.radius)
                for peak in (point, source.free)
            ]
            size = radius / point.radius
            probes.append((x, y, point.snr, size, size * error, fluxes[0] / fluxes[1]))
    return np.array(sorted(probes, key=lambda probe: -probe[2]), PROBE)
