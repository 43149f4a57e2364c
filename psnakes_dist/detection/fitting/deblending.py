"""What a source is that is not a point: round, an ellipse, or a pair of points.

The three are equally likely beforehand. Their evidences differ by the likelihood, and by the share
of the prior on the shape that the data leave. Flux and position are common to all, and cancel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.gaussians import ELLIPSE, POINT, Fitted, Gaussians
from psnakes_dist.detection.fitting.residual import MODEL_ERROR, Residual
from psnakes_dist.detection.fitting.sources import LN_EXTENDED_ODDS, WORTH_WEIGHING, Source
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.painting import best_blob
from psnakes_dist.detection.patch.profiles import correlate_grid

FAINTEST = 8.0  # S/N as a point; below it shapes are hard to tell apart, and most are emission
SHAPE_ERROR = 0.003  # of a source's S/N; no beam is known well enough to show a finer difference
# The widths of the priors: on ln(second moment), on each part of the ellipticity, on the direction
# of a pair, and on the share of its flux that one member has.
LN_SIZE, ELLIPTICITY, DIRECTION, SHARE = 6.0, math.sqrt(math.pi), math.pi, 1.0
SPLIT, MAYBE_PAIR = 1.0, -2.0  # ln odds of a pair: from which it is two rows, and from which a flag
BEAM_EXCESS = 0.1  # of a point's variance; an axis that is no wider may be the beam's own error
MEMBER_SNR = 4.0  # of each flux in a pair, with both positions free
WIDEST_PAIR = 2.5  # beam widths; two sources that span more are separate peaks
EXPLAINED = 0.5  # of a peak's S/N; a shape that gives less is something else, beneath the peak
BESIDE = np.array(np.meshgrid(*[np.linspace(-1.5, 1.5, 14)] * 2))  # FWHM: where a partner is sought


class Shape(NamedTuple):
    blobs: list[Blob]  # a pair has two, the brighter first
    extended: bool
    maybe_pair: bool = False


def shape_of(residual: Residual, source: Source, is_taken: Callable[[float, float], bool]) -> Shape:
    """The likeliest shape of a source that is still in the map. No part lies where `is_taken`."""
    psf, free, point = residual.psf, source.free, source.peak
    as_it_is = Shape([source.blob], source.extended)
    looks_wide = free.radius > point.radius and free.snr**2 - point.snr**2 > 2 * WORTH_WEIGHING
    if not looks_wide or point.snr < FAINTEST:
        return as_it_is
    floor = 1 + (SHAPE_ERROR * free.snr) ** 2
    gaussians = residual.gaussians(source.likelihood.variance * floor)
    round_one, least = best_blob(source.likelihood, *free[:3]), point.radius**2
    limits = point.radius, psf.largest_radius
    ellipse = gaussians.fit([round_one], ELLIPSE, limits)
    (blob,) = ellipse.blobs

    size_error = gaussians.covariance([round_one], [ELLIPSE])[3:4, 3:4]
    moment = max(free.radius**2 - least, math.sqrt(size_error[0, 0]))
    ln_round = free.snr**2 / (2 * floor) + _ln_share(size_error / moment**2, [LN_SIZE])
    ln_single, single = max(ln_round, point.snr**2 / (2 * floor) - LN_EXTENDED_ODDS), as_it_is
    excess = blob.radius**2 + math.hypot(blob.plus, blob.cross) - least
    wide = excess > BEAM_EXCESS * psf.smallest_sigma**2
    ln_ellipse = _ln_ellipse(ellipse, least)
    if wide and ln_ellipse > ln_single and _explains(gaussians, blob, source):
        single = as_it_is if is_taken(blob.x, blob.y) else Shape([blob], True)
    ln_single = max(ln_single, ln_ellipse)

    if psf.sigma(free.radius) > WIDEST_PAIR * psf.sigma(point.radius):
        return single
    pairs = [gaussians.fit(start, POINT, limits) for start in _pair_starts(residual, source, blob)]
    pair = max(pairs, key=lambda pair: pair.ln_likelihood)
    fluxes, errors = np.array([b.flux for b in pair.blobs]), pair.covariance.diagonal()[::POINT]
    if fluxes.min() <= 0 or pair.blobs[0].place == pair.blobs[1].place:
        return single
    ln_odds = _ln_pair(pair) - ln_single
    clear = fluxes**2 > MEMBER_SNR**2 * (errors + (MODEL_ERROR * fluxes[::-1]) ** 2)
    # Within a beam the priors alone must not split a source: the data have to.
    apart = math.dist(pair.blobs[0].place, pair.blobs[1].place) > psf.resolution(point.radius)
    told = ln_odds > SPLIT and (apart or pair.ln_likelihood > ellipse.ln_likelihood + SPLIT)
    if told and clear.all() and not any(is_taken(*blob.place) for blob in pair.blobs):
        return Shape(sorted(pair.blobs, key=lambda blob: -blob.flux), False)
    return single._replace(maybe_pair=single.extended and ln_odds > MAYBE_PAIR)


def _explains(gaussians: Gaussians, blob: Blob, source: Source) -> bool:
    point = Blob(*source.peak.disc, 1.0)
    return blob.flux * gaussians.overlap(blob, point) > EXPLAINED * gaussians.seen(point) > 0


def _pair_starts(residual: Residual, source: Source, ellipse: Blob) -> list[list[Blob]]:
    """Equal halves with the ellipse's moments; and the peak, with the highest thing beside it."""
    likelihood, (x, y, radius, _) = source.likelihood, source.peak
    half = math.sqrt(2 * math.hypot(ellipse.plus, ellipse.cross)) + 0.01
    turn = math.atan2(ellipse.cross, ellipse.plus) / 2
    dx, dy = half * math.cos(turn), half * math.sin(turn)
    halves = [
        Blob(ellipse.x + s * dx, ellipse.y + s * dy, radius, ellipse.flux / 2) for s in (1, -1)
    ]

    first, resolution = best_blob(likelihood, x, y, radius), residual.psf.resolution(radius)
    offsets = resolution * BESIDE[0, 0]
    totals = correlate_grid(
        likelihood.weighted, likelihood.profile, x + offsets, y + offsets, radius
    )
    own = residual.gaussians().overlap(first, first)
    left = totals / own - first.flux * residual.correlation(*resolution * BESIDE)
    row, column = divmod(int(left.argmax()), len(offsets))
    second = Blob(x + offsets[column], y + offsets[row], radius, float(left[row, column]))
    return [halves, [first, second]]


def _ln_ellipse(fitted: Fitted, least: float) -> float:
    """`least` is the squared radius of a point."""
    (blob,), covariance = fitted.blobs, fitted.covariance[3:, 3:]
    moment = max(blob.radius**2 - least, math.sqrt(covariance[0, 0]))
    slopes = np.array([[1, 0, 0], [-blob.plus / moment, 1, 0], [-blob.cross / moment, 0, 1]])
    covariance = slopes @ covariance @ slopes.T / moment**2
    return fitted.ln_likelihood + _ln_share(covariance, [LN_SIZE, ELLIPTICITY, ELLIPTICITY])


def _ln_pair(fitted: Fitted) -> float:
    (one, other), total = fitted.blobs, sum(blob.flux for blob in fitted.blobs)
    dx, dy = np.subtract(one.place, other.place) / math.dist(one.place, other.place) ** 2
    share = np.array([other.flux, 0, 0, -one.flux, 0, 0]) / total**2
    # The second moment is share · (1 − share) · separation².
    ln_size = 2 * np.array([0, dx, dy, 0, -dx, -dy]) + share * total * (
        1 / one.flux - 1 / other.flux
    )
    slopes = np.array([ln_size, [0, -dy, dx, 0, dy, -dx], share])
    covariance = slopes @ fitted.covariance @ slopes.T
    return fitted.ln_likelihood + _ln_share(covariance, [LN_SIZE, DIRECTION, SHARE])


def _ln_share(covariance: np.ndarray, widths: list[float]) -> float:
    """Of priors with these widths, that a fit with this covariance leaves. It is at most all."""
    own = 2 * np.pi * covariance / np.multiply.outer(widths, widths)
    if not np.isfinite(own).all():
        return math.nan
    return float(-np.log1p(1 / np.linalg.eigvalsh(own).clip(1e-30)).sum() / 2)
