"""Resampling any set of pixels onto a flat grid, by spreading each with a Gaussian.

Interpolation smooths a source by an amount that depends on where it falls. Spreading smooths every
source alike, by a known Gaussian, and treats HEALPix, any projection and any mask in one way.

Along y it goes in two steps, which write half as much: a cubic B-spline spreads each pixel onto
four half rows, and a Gaussian with the rest of the variance sums those into the rows.
"""

import math
from functools import lru_cache

import numpy as np

from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.lanes import LANES, load, store
from psnakes_dist.model.beams import KERNEL
from psnakes_dist.sky.geometry.projection import Grid
from psnakes_dist.sky.maps.pixels import Pixels

PHASES = 512  # positions within a pixel at which the kernel is tabulated
# Pixels are spread a block at a time, and in strides: a sum that overlaps the one before must wait.
BLOCK, STRIDE = 256, 16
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
    starts, phases = np.empty(BLOCK, np.int32), np.empty(BLOCK, np.int32)
    spline, amounts = np.empty((4, BLOCK), np.float32), np.empty((2, BLOCK), np.float32)
    down, flat, flat_kernel = np.empty(BLOCK), sums.ravel(), kernel.ravel()
    for first in range(0, len(x), BLOCK):
        xs, ys, areas, own = x[first : first + BLOCK], y[first:], area[first:], values[first:]
        for at in range(len(xs)):  # without a branch, so that it makes vector instructions
            left, top = xs[at] * scale + shift, 2 * (ys[at] * scale + shift) - 1
            counts = (left >= 0) & (left < side - taps) & (top >= 0) & (top < halves - 3)
            counts &= abs(own[at]) < math.inf
            left, top = left if counts else 0.0, top if counts else 0.0
            column, row, weight = np.floor(left), np.floor(top), areas[at] * scale * scale
            starts[at], down[at] = np.int32(2 * row * side + column), top - row
            phases[at] = np.int32(np.floor((left - column) * PHASES) * taps)
            amounts[0, at] = weight * (own[at] - level) if counts else 0.0
            amounts[1, at] = weight if counts else 0.0
        for at in range(len(xs)):
            spline[0, at], spline[1, at], spline[2, at], spline[3, at] = _spline(down[at])
        for offset in range(STRIDE):
            for at in range(np.uint64(offset), np.uint64(len(xs)), np.uint64(STRIDE)):
                start = starts[at]
                phase = phases[at]
                value = amounts[0, at]
                area_share = amounts[1, at]
                shares = spline[0, at], spline[1, at], spline[2, at], spline[3, at]
                for tap in range(0, taps, LANES):
                    along = load(flat_kernel, (phase + tap,))
                    for line in range(4):
                        for layer, amount in enumerate((value, area_share)):
                            place = (start + (2 * line + layer) * side + tap,)
                            store(flat, place, load(flat, place) + along * (shares[line] * amount))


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
