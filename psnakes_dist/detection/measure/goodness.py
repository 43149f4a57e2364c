"""How well a source's model fits: the χ² of the filtered residual on nine points around it."""

import numpy as np
from scipy.special import chdtri

from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import Source
from psnakes_dist.detection.patch.stamps import correlate_grid

FREEDOM = 6  # nine points, less the amplitude and the position
POOR = float(chdtri(FREEDOM, 1e-3)) / FREEDOM  # one good fit in a thousand has a higher reduced χ²
SPACING = 1.4  # peak widths
TOLERATED = 0.01  # of a source's S/N; no beam or resampling is better


class Goodness:
    """The part of the nine values that no change of amplitude or position can take up."""

    def __init__(self, residual: Residual):
        self._radius, self._points = residual.optics.typical_radius, residual.optics.points
        self._offsets = max(round(SPACING * residual.peak_width), 1) * np.arange(-1.0, 2.0)
        x, y = np.tile(self._offsets, 3), self._offsets.repeat(3)
        shifts = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
        dx, dy = (
            np.c_[x[:, None] - x, x[:, None] + shifts[0]],
            np.c_[y[:, None] - y, y[:, None] + shifts[1]],
        )
        between, (own, right, left, up, down) = np.split(residual.correlation(dx, dy).T, [9])
        whiten = np.linalg.inv(np.linalg.cholesky(between + 1e-3 * np.eye(9)))
        fitted = whiten @ np.transpose([own, right - left, up - down])
        self._left = np.linalg.svd(fitted)[0][:, 3:].T @ whiten
        self._left *= residual.response.flux_error(self._radius)

    def reduced_chi2(self, source: Source) -> float:
        likelihood, (x, y, radius) = source.likelihood, source.blob[:3]
        totals = correlate_grid(
            likelihood.weighted,
            likelihood.stamp,
            x + self._offsets,
            y + self._offsets,
            self._radius,
        )
        left = self._left @ totals.ravel() / likelihood.variance**0.5
        # A point that was subtracted with a free size is still reported as a point.
        resized = not source.extended and radius != source.peak.radius and self._points
        unfitted = max(source.free.snr**2 - source.peak.snr**2, 0.0) * resized
        return float(left @ left + unfitted) / (1 + (TOLERATED * source.peak.snr) ** 2) / FREEDOM
