"""How rough the residual is around each place, by a measure that a round source there leaves alone.

The traceless Hessian of the filtered map is large on a ridge, and zero at the centre of anything
round. In Gaussian noise its power is the filter's own, and says nothing about a peak. In emission
it follows the filaments more closely than a local variance can.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import polygamma

from psnakes_dist.detection.background.interface import Background
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import ROUND_WINDOW, stamp_modes
from psnakes_dist.model.beams import gaussian_transfer

# In the source's sigmas: the blur that favours emission over white noise, and the neighbourhood.
BLUR, NEIGHBOURHOOD = 0.8, 2.0
RIDGE_SHARE = 0.25  # of the roughness is that at the very place
SPREAD = (0.15, 0.85)  # the quantiles that unevenness is read between; 2.07 sigma for a Gaussian


class Roughness(NamedTuple):
    level: np.ndarray  # at each pixel, over what the local noise implies; 1 on average
    unevenness: float  # its spread across the patch over a Gaussian field's, less 2 standard errors


def roughness_of(
    modes: np.ndarray, background: Background, frame: Frame, optics: Optics
) -> Roughness:
    """From the `modes` of the weighted map without any candidate."""
    shape, sigma = frame.shape, optics.sigma(optics.typical_radius)
    stamp = optics.stamp._replace(base=optics.stamp.base + (BLUR * sigma) ** 2)
    gain = stamp_modes(stamp, optics.typical_radius, shape)
    plus, cross = (fourier.filtered(modes, gain * turn, shape) for turn in _spin_two(shape))
    ridge = (np.square(plus, out=plus) + np.square(cross, out=cross)) / background.variance
    kernel = stamp_modes(ROUND_WINDOW, NEIGHBOURHOOD * sigma, shape)
    around = fourier.convolved(ridge * frame.support, kernel)
    around /= np.maximum(_support_within(frame, NEIGHBOURHOOD * sigma, kernel), 0.05)
    clear = frame.clear_of_holes(round(2 * sigma))[::3, ::3]
    quiet = clear & background.gaussian[::3, ::3]  # the rest has a terrain of its own
    sample = around[::3, ::3][quiet if 4 * quiet.sum() > clear.sum() else clear]
    ranks = [round(share * (len(sample) - 1)) for share in (SPREAD[0], 0.5, SPREAD[1])]
    low, middle, high = np.sort(sample)[ranks] if len(sample) else (0, 0, 0)
    if not low > 0:
        return Roughness(np.ones(shape), 0.0)
    mean = np.minimum(sample, 5 * middle).mean()
    level = (1 - RIDGE_SHARE) / mean * around + RIDGE_SHARE / mean * ridge

    samples = _exponentials(background.weight, gain, NEIGHBOURHOOD * sigma, shape)
    spread = math.log(high / low) / (2.07 * math.sqrt(polygamma(1, samples)))
    neighbourhoods = 9 * len(sample) / (4 * np.pi * (NEIGHBOURHOOD * sigma) ** 2)
    return Roughness(np.maximum(level, 1e-3), spread / (1 + 2 * math.sqrt(0.5 / neighbourhoods)))


def _support_within(frame: Frame, sigma: float, kernel: np.ndarray) -> np.ndarray:
    if frame.holes is not None:
        return fourier.convolved(frame.support, kernel)
    rows, columns = frame.shape  # a taper is the product of its middle column and its middle row
    down, across = (
        np.fft.irfft(
            np.fft.rfft(line) * gaussian_transfer(sigma**2, np.fft.rfftfreq(len(line))), len(line)
        )
        for line in (frame.taper[:, columns // 2], frame.taper[rows // 2])
    )
    return np.outer(down / frame.taper[rows // 2, columns // 2], across)


def _exponentials(
    weight: np.ndarray, gain: np.ndarray, sigma: float, shape: tuple[int, ...]
) -> float:
    """In Gaussian noise, the mean over a neighbourhood is nearly that of so many exponentials.

    Its variance is the sum over lags of the parts' squared covariances, times the overlap of two
    neighbourhoods that far apart. Every second or fourth mode is enough for such short lags.
    """
    some = (slice(None, None, 4 if min(shape) > 64 * sigma else 2),) * 2
    plus, cross = (turn[some] for turn in _spin_two(shape))
    power, half = weight[some] * gain[some] ** 2, (len(plus), 2 * (plus.shape[1] - 1))
    parts = [fourier.filtered(power, turn, half) for turn in (plus**2, cross**2, plus * cross)]
    lag_y, lag_x = (np.fft.fftfreq(size, 1 / size) for size in half)
    overlap = np.outer(np.exp(-((lag_y / sigma) ** 2) / 4), np.exp(-((lag_x / sigma) ** 2) / 4))
    variance = (
        2 * np.sum((parts[0] ** 2 + parts[1] ** 2 + 2 * parts[2] ** 2) * overlap) / overlap.sum()
    )
    return float((parts[0][0, 0] + parts[1][0, 0]) ** 2 / variance)


@lru_cache(maxsize=4)
def _spin_two(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """cos 2φ and sin 2φ of each mode."""
    eta_y, eta_x, _ = fourier.frequencies(shape)
    twice = 2 * np.arctan2(eta_y, eta_x)
    return np.cos(twice), np.sin(twice)
