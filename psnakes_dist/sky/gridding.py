"""Resampling any set of pixels onto a flat grid, by spreading each with a Gaussian.

Interpolation smooths a source by an amount that depends on where it falls. Spreading smooths every
source alike, by a known Gaussian, and treats HEALPix, any projection and any mask in one way.
"""

import math
from functools import lru_cache

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.model.beams import KERNEL

PHASES = 512  # positions within a pixel at which the kernel is tabulated
BLOCK = 8  # taps that the inner loop handles at once


def kernel_reach(sigma: float) -> int:
    """How many pixels a kernel of `sigma` pixels reaches, to each side."""
    return BLOCK // 2 * math.ceil(sigma / KERNEL - 0.1)


def resample(
    x: np.ndarray, y: np.ndarray, area: np.ndarray, values: np.ndarray, size: int, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed values on a grid, and the share of the kernel that fell on finite values.

    Positions, `area` and `sigma` are in grid pixels. Where there are no data the result is 0.
    """
    reach = kernel_reach(sigma)
    side = size + 4 * reach
    sums = np.zeros(side * side * 2, np.float32)
    _spread(x, y, area, values, _kernel(sigma, reach), side, sums)
    inner = sums.reshape(side, side, 2)[2 * reach : -2 * reach, 2 * reach : -2 * reach]
    total, coverage = inner[..., 0], np.ascontiguousarray(inner[..., 1])
    return total / np.maximum(coverage, np.float32(1e-20)), coverage


@lru_cache(maxsize=16)
def _kernel(sigma: float, reach: int) -> np.ndarray:
    """Taps by phase. Each stands twice, for the value and the weight that lie side by side."""
    offsets = np.arange(1 - reach, reach + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
    taps = np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))
    return taps.repeat(2, axis=1).astype(np.float32)


@compiled
def _spread(
    x: np.ndarray,
    y: np.ndarray,
    area: np.ndarray,
    values: np.ndarray,
    kernel: np.ndarray,
    side: int,
    sums: np.ndarray,
) -> None:
    taps = kernel.shape[1] // 2
    across = np.empty(2 * taps, np.float32)
    for pixel in range(len(x)):
        left, top = x[pixel] + taps // 2 + 1, y[pixel] + taps // 2 + 1
        if not (
            0 <= left < side - taps and 0 <= top < side - taps and math.isfinite(values[pixel])
        ):
            continue
        column, row = int(left), int(top)
        x_phase, y_phase = int((left - column) * PHASES), int((top - row) * PHASES)
        weight, weighted = np.float32(area[pixel]), np.float32(area[pixel] * values[pixel])
        for tap in range(taps):
            across[2 * tap] = weighted * kernel[x_phase, 2 * tap]
            across[2 * tap + 1] = weight * kernel[x_phase, 2 * tap]
        for line in range(taps):
            start, down = np.uint64(2 * ((row + line) * side + column)), kernel[y_phase, 2 * line]
            for tap in range(np.uint64(2 * taps)):
                sums[start + tap] += down * across[tap]
