"""Filling holes, so that the filter does not ring on their edges."""

import numpy as np

from psnakes_dist.detection.patch import fourier

MAX_STEPS = 40
QUIET = 0.05  # the rms of N⁻¹d that may be left in the holes, over its rms in the data


def smooth_fill(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`image` with each hole filled from ever coarser averages of the data around it."""
    return _pyramid(np.where(holes, 0.0, image), (~holes).astype(float))


def _pyramid(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    from scipy.ndimage import uniform_filter

    if weight.min() > 0 or weight.size == 1:
        return total / np.maximum(weight, 1e-300)
    coarse = _pyramid(_halved(total), _halved(weight))
    around = uniform_filter(coarse.repeat(2, axis=0).repeat(2, axis=1), 3, mode="wrap")
    return total + (1 - weight) * around[: total.shape[0], : total.shape[1]]


def _halved(image: np.ndarray) -> np.ndarray:
    even = np.pad(image, [(0, size % 2) for size in image.shape])
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4


def likeliest_fill(images: np.ndarray, holes: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The bands with their holes moved to the values that the background makes most likely.

    There N⁻¹d is zero, as if the holes had infinite noise. `precision` is N⁻¹ as (band, band,
    y, x). Solved by conjugate gradients, scaled by the inverse of its mean.
    """

    def weigh(bands: np.ndarray) -> np.ndarray:
        modes = fourier.mixed(
            precision, np.array([fourier.forward(band.reshape(holes.shape)) for band in bands])
        )
        return np.array([fourier.filtered(band, 1.0, holes.shape).ravel() for band in modes])

    at, filled = np.flatnonzero(holes), images.reshape(len(images), -1).copy()
    scale, weighted = np.linalg.inv(precision.mean(axis=(2, 3))), weigh(filled)
    # Most of a large hole is quiet from the start, so count no more of it than its rim.
    rim = min(len(at), 2 * int(np.count_nonzero(holes[1:] ^ holes[:-1])) + 4)
    typical = weighted[:, np.flatnonzero(~holes)[::7]]
    enough = 2 * rim * QUIET**2 * np.median(np.sum(typical * (scale @ typical), axis=0))
    left, scratch = -weighted[:, at], np.zeros(filled.shape)
    direction = scale @ left
    size, change = np.sum(left * direction), np.zeros(left.shape)
    for _ in range(MAX_STEPS):
        if size <= enough:
            break
        scratch[:, at] = direction
        response = weigh(scratch)[:, at]
        step = size / np.sum(direction * response)
        change += step * direction
        left -= step * response
        scaled = scale @ left
        size, before = np.sum(left * scaled), size
        direction = scaled + size / before * direction
    filled[:, at] += change
    return filled.reshape(images.shape)
