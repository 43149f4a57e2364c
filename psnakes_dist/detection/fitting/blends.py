"""Telling two point sources side by side from one extended source."""

import math
from functools import partial

import numpy as np

from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import Source
from psnakes_dist.detection.patch.blobs import Blob, best_blob
from psnakes_dist.detection.patch.likelihood import Likelihood, flux_error, snr_at
from psnakes_dist.detection.patch.stamps import correlate_grid
from psnakes_dist.detection.search.refine import refine

PAIR_PENALTY = 3.0  # in ln L, for a pair's two extra parameters
WIDEST_PAIR = 2.5  # beam widths; two sources that span more are separate peaks
MAX_ROUNDS = 20


def as_pair(residual: Residual, source: Source) -> tuple[Blob, Blob] | None:
    """Two point sources, brighter first, if they explain `source` better than its free size."""
    optics, likelihood, point = residual.optics, source.likelihood, source.peak
    if not optics.points or not 1.02 * point.radius < source.blob.radius:
        return None
    if optics.sigma(source.blob.radius) > WIDEST_PAIR * optics.sigma(point.radius):
        return None
    core = optics.core(point.radius)
    add = partial(residual.add, within=math.ceil(3 * core))
    first = best_blob(likelihood, point.x, point.y, point.radius)
    add(first, -1.0)
    second = _highest_nearby(likelihood, first, 1.5 * core)
    for _ in range(MAX_ROUNDS):
        # One of the two is out of the map while the other is fitted.
        peak = refine(likelihood, second.x, second.y, *[point.radius] * 3)
        moved = best_blob(likelihood, peak.x, peak.y, peak.radius)
        shift = math.dist(moved[:2], second[:2]) * peak.snr / residual.peak_width
        add(first, 1.0)
        add(moved, -1.0)
        first, second = moved, first
        merged = math.dist(first[:2], second[:2]) < core / 2
        if moved.flux <= 0 or merged or 0 < shift < 0.05:
            break
    gain = _gain(likelihood, second)
    add(first, 1.0)
    gain += _gain(likelihood, first)
    apart = math.dist(first[:2], second[:2]) >= core and min(first.flux, second.flux) > 0
    if not apart or gain < source.free.snr**2 / 2 + PAIR_PENALTY:
        return None
    return (first, second) if first.flux > second.flux else (second, first)


def _highest_nearby(likelihood: Likelihood, blob: Blob, reach: float) -> Blob:
    offsets = np.linspace(-reach, reach, 15)
    xs, ys = blob.x + offsets, blob.y + offsets
    totals = correlate_grid(likelihood.weighted, likelihood.stamp, xs, ys, blob.radius)
    row, column = np.unravel_index(np.argmax(totals), totals.shape)
    return best_blob(likelihood, float(xs[column]), float(ys[row]), blob.radius)


def _gain(likelihood: Likelihood, blob: Blob) -> float:
    """What subtracting `blob` from the map as it stands adds to ln L."""
    s = blob.flux / flux_error(likelihood, blob.radius)
    return s * (snr_at(likelihood, blob.x, blob.y, blob.radius) - s / 2)
