"""Resampling any set of pixels onto a flat grid, by spreading each with a Gaussian.

Interpolation smooths a source by an amount that depends on where it falls. Spreading smooths every
source alike, by a known Gaussian, and treats HEALPix, any projection and any mask in one way.

Along y it goes in two steps, which write half as much: a cubic B-spline spreads each pixel onto
four half rows, and a Gaussian with the rest of the variance sums those into the rows.
"""

import math
from functools import lru_cache

import numpy as np

from psnakes_dist.compiled import LANES, add_lanes, compiled
from psnakes_dist.model.beams import KERNEL
from psnakes_dist.sky.pixels import Pixels
from psnakes_dist.sky.projection import Grid

PHASES = 512  # positions within a pixel at which the kernel is tabulated
TURNS = 16  # pixels are spread in blocks of its square, in this many strides
SPLINE_VARIANCE = 1 / 12  # on half rows


def kernel_reach(sigma: float) -> int:
    """How many pixels a kernel of `sigma` pixels reaches, to each side."""
    return LANES // 2 * math.ceil(sigma / KERNEL - 0.1)


def resample(
    pixels: Pixels, values: np.ndarray, grid: Grid, sigma: float, level: float = 0.0
) -> np.ndarray:
    """The smoothed values less `level`, and the share of the kernel that fell on finite values.

    `sigma` is in the grid's pixels. Where there are no data, both are 0.
    """
    reach, middle = kernel_reach(sigma), (grid.size - 1) / 2
    across, down = _kernels(sigma, reach)
    sums = np.zeros((2 * grid.size + 4 * reach + 4, 2, grid.size + 4 * reach), np.float32)
    _spread(*pixels[1:], values, level, 1 / grid.pixel, middle + reach + 1, across, sums)
    return _into_rows(sums, down, 2 * reach)


@lru_cache(maxsize=16)
def _kernels(sigma: float, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """The taps along x, by phase; and those on the half rows."""

    def gaussian(offsets: np.ndarray, variance: float) -> np.ndarray:
        taps = np.exp(-0.5 * offsets**2 / variance) / math.sqrt(2 * math.pi * variance)
        return taps.astype(np.float32)

    offsets = np.arange(1 - reach, reach + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
    halves = np.arange(-2 * reach, 2 * reach + 1) / 2
    return gaussian(offsets, sigma**2), gaussian(halves, sigma**2 - SPLINE_VARIANCE)


@compiled
def _spread(
    x: np.ndarray,
    y: np.ndarray,
    area: np.ndarray,
    values: np.ndarray,
    level: float,
    scale: float,
    shift: float,
    kernel: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to the `sums`: (half row, weighted values or weights, column).

    A place is at `scale` times its coordinates, plus `shift`.
    """
    taps, (halves, _, side) = kernel.shape[1], sums.shape
    for turn in range(-(-len(x) // TURNS**2) * TURNS**2):
        # A sum that overlaps the one before must wait for it, so neighbours do not come in a row.
        pixel = turn - turn % TURNS**2 + turn % TURNS * TURNS + turn // TURNS % TURNS
        if pixel >= len(x):
            continue
        left, top = x[pixel] * scale + shift, 2 * (y[pixel] * scale + shift) - 1
        inside = 0 <= left < side - taps and 0 <= top < halves - 3
        if not (inside and math.isfinite(values[pixel])):
            continue
        column, row, weight = int(left), int(top), area[pixel] * scale * scale
        across, spline = int((left - column) * PHASES) * taps, _spline(top - row)
        weighted = weight * (values[pixel] - level)
        for block in range(0, taps, LANES):
            for line in range(4):
                at, share = 2 * (row + line) * side + column + block, spline[line]
                add_lanes(sums, at, kernel, across + block, np.float32(share * weighted))
                add_lanes(sums, at + side, kernel, across + block, np.float32(share * weight))


@compiled
def _spline(t: float) -> tuple[float, float, float, float]:
    """The cubic B-spline's weights of the samples at −1, 0, 1 and 2."""
    s, sixth = 1 - t, 1 / 6
    return s**3 * sixth, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - s * s * (1 - s / 2), t**3 * sixth


@compiled
def _into_rows(sums: np.ndarray, taps: np.ndarray, margin: int) -> np.ndarray:
    size = sums.shape[2] - 2 * margin
    result = np.zeros((2, size, size), np.float32)
    for row in range(size):
        for layer in range(2):
            total = result[layer, row]
            for tap in range(len(taps)):
                line, by = sums[2 * row + 2 + tap, layer, margin:], taps[tap]
                for x in range(size):
                    total[x] += by * line[x]
        for x in range(size):
            result[0, row, x] /= max(result[1, row, x], np.float32(1e-20))
    return result
