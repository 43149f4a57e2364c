"""How well a source's model fits: the χ² of the filtered residual on nine points around it."""

import math
from functools import cache

import numpy as np
from scipy.special import chdtri

from psnakes_dist.detection.likelihood.matched_filter import flux_error
from psnakes_dist.detection.observation.profiles import correlate_grid
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.model.systematics import SYSTEMATICS

FREEDOM = 6  # nine points, less the amplitude and the position
POOR = float(chdtri(FREEDOM, 1e-3)) / FREEDOM  # one good fit in a thousand has a higher reduced χ²
SPACING = 1.4  # peak widths
STEPS = np.arange(-1.0, 2.0)


class Goodness:
    """The part of the nine values that no change of amplitude or position can take up."""

    def __init__(self, residual: Residual):
        self._residual = residual
        self._radius, self._points = residual.psf.typical_radius, residual.psf.points
        spacing = max(round(SPACING * residual.peak_width), 1)
        self._offsets, correlations = spacing * STEPS, residual.correlation(*_lags(spacing)).T
        precision = inverse(correlations[:9].copy(), 1e-3)
        own, right, left, up, down = correlations[9:]
        fitted = np.array([own, right - left, up - down])
        taken = fitted @ precision
        self._form = precision - taken.T @ inverse(taken @ fitted.T, 0.0) @ taken

    def reduced_chi2(self, source: Source) -> float:
        likelihood, (x, y, radius) = source.likelihood, source.component.disc
        weighted = self._residual.through(source.spectrum).likelihood.weighted
        totals = correlate_grid(
            weighted,
            likelihood.profile,
            x + self._offsets,
            y + self._offsets,
            self._radius,
        )
        snr = totals.ravel() * flux_error(likelihood, self._radius) / likelihood.variance
        # A point that was subtracted with a free size is still reported as a point.
        is_same = math.isclose(radius, source.peak.radius)  # a posterior mean has its own rounding
        resized = not source.extended and self._points and not is_same
        unfitted = max(source.free.snr**2 - source.peak.snr**2, 0.0) * resized
        chi2 = max(float(snr @ self._form @ snr), 0.0) + unfitted
        return chi2 / (1 + (SYSTEMATICS.fit * source.peak.snr) ** 2) / FREEDOM


@cache
def _lags(spacing: int) -> np.ndarray:
    """(x or y, point, other): to each point from the nine, the centre, and the pixels beside it."""
    points = spacing * np.array([np.tile(STEPS, 3), STEPS.repeat(3)])
    others = np.hstack([points, [[0, -1, 1, 0, 0], [0, 0, 0, -1, 1]]])
    return points[:, :, None] - others[:, None]
