"""Resampling any set of pixels onto a flat grid, by spreading each with a Gaussian.

Interpolation smooths a source by an amount that depends on where it falls. Spreading smooths every
source alike, by a known Gaussian, and treats HEALPix, any projection and any mask in one way.
"""

import math
from functools import lru_cache

import numpy as np

from psnakes_dist.compiled import LANES, add_lanes, compiled
from psnakes_dist.model.beams import KERNEL

PHASES = 512  # positions within a pixel at which the kernel is tabulated


def kernel_reach(sigma: float) -> int:
    """How many pixels a kernel of `sigma` pixels reaches, to each side."""
    return LANES // 2 * math.ceil(sigma / KERNEL - 0.1)


def resample(
    x: np.ndarray, y: np.ndarray, area: np.ndarray, values: np.ndarray, size: int, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed values on a grid, and the share of the kernel that fell on finite values.

    Positions, `area` and `sigma` are in grid pixels. Where there are no data the result is 0.
    """
    reach = kernel_reach(sigma)
    side = size + 4 * reach
    sums = np.zeros((2, side, side), np.float32)
    _spread(x, y, area, values, _kernel(sigma, reach), sums)
    total, coverage = sums[:, 2 * reach : -2 * reach, 2 * reach : -2 * reach]
    return total / np.maximum(coverage, np.float32(1e-20)), coverage


@lru_cache(maxsize=16)
def _kernel(sigma: float, reach: int) -> np.ndarray:
    """Taps by phase."""
    offsets = np.arange(1 - reach, reach + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
    taps = np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
    return taps.astype(np.float32)


@compiled
def _spread(
    x: np.ndarray,
    y: np.ndarray,
    area: np.ndarray,
    values: np.ndarray,
    kernel: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to the sums of the weighted values, and of the weights."""
    taps, side = kernel.shape[1], sums.shape[1]
    for pixel in range(len(x)):
        left, top = x[pixel] + taps // 2 + 1, y[pixel] + taps // 2 + 1
        if not (
            0 <= left < side - taps and 0 <= top < side - taps and math.isfinite(values[pixel])
        ):
            continue
        column, row = int(left), int(top)
        across, y_phase = int((left - column) * PHASES) * taps, np.uint64((top - row) * PHASES)
        weight, weighted = np.float32(area[pixel]), np.float32(area[pixel] * values[pixel])
        for block in range(0, taps, LANES):
            for first in range(0, taps, LANES):
                at = (row + first) * side + column + block
                for line in range(LANES):
                    down = kernel[y_phase, np.uint64(first + line)]
                    add_lanes(sums, at + line * side, kernel, across + block, down * weighted)
                    add_lanes(
                        sums, at + (side + line) * side, kernel, across + block, down * weight
                    )
