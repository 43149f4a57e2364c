"""Filling holes, so that the filter does not ring on their edges."""

import numpy as np

from psnakes_dist.detection import fourier

MAX_STEPS = 40
QUIET = 0.05  # the rms of N⁻¹d that may be left in the holes, over its rms in the data


def smooth_fill(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`image` with each hole filled from ever coarser averages of the data around it."""
    return _pyramid(np.where(holes, 0.0, image), (~holes).astype(float))


def _pyramid(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    if weight.min() > 0 or weight.size == 1:
        return total / np.maximum(weight, 1e-300)
    padding = [(0, size % 2) for size in total.shape]
    halves = (np.pad(array, padding) for array in (total, weight))
    coarse = _pyramid(
        *((a[::2, ::2] + a[1::2, ::2] + a[::2, 1::2] + a[1::2, 1::2]) / 4 for a in halves)
    )
    around = ndimage.uniform_filter(coarse.repeat(2, axis=0).repeat(2, axis=1), 3, mode="wrap")
    return total + (1 - weight) * around[: total.shape[0], : total.shape[1]]


def likeliest_fill(image: np.ndarray, holes: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """`image` with its holes moved to the values that the background makes most likely.

    There N⁻¹d is zero, as if the holes had infinite noise. Solved by conjugate gradients.
    """

    def weigh(array: np.ndarray) -> np.ndarray:
        return fourier.filtered(fourier.forward(array), precision, image.shape)

    at = np.flatnonzero(holes)
    weighted = weigh(image)
    left = -weighted.ravel()[at]
    # Most of a large hole is quiet from the start, so count no more of it than its rim.
    rim = min(len(at), 2 * np.count_nonzero(holes[1:] ^ holes[:-1]) + 4)
    enough = rim * (QUIET * 1.48 * np.median(np.abs(weighted[~holes][::7]))) ** 2
    filled, direction, scratch = image.copy(), left.copy(), np.zeros(image.shape)
    size = np.sum(left * left)
    for _ in range(MAX_STEPS):
        if size <= enough:
            break
        scratch.ravel()[at] = direction
        response = weigh(scratch).ravel()[at]
        step = size / np.sum(direction * response)
        filled.ravel()[at] += step * direction
        left -= step * response
        size, before = np.sum(left * left), size
        direction = left + size / before * direction
    return filled
