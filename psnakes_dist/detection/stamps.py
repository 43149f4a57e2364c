"""Sums over a template's own support: correlating it with a map, painting it, subtracting it.

Every stamp has unit flux and is a sum of separable Gaussians.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.compiled import compiled

SUPPORT = 5.0  # standard deviations; at S/N 1,000 the cut tail changes ln L by 0.002


class Stamp(NamedTuple):
    """Gaussians that hold `shares` of the flux, with variances base + growth · radius²."""

    shares: np.ndarray
    growth: np.ndarray
    base: float


@compiled
def _variance(stamp: Stamp, part: int, radius: float) -> float:
    return stamp.base + stamp.growth[part] * radius * radius


@compiled
def _span(low: float, high: float, variance: float, size: int) -> tuple[int, int]:
    """The pixels that Gaussians centred from `low` to `high` reach, as a start and a stop."""
    reach = SUPPORT * math.sqrt(variance)
    start = min(max(math.ceil(low - reach), 0), size)
    return start, max(min(math.floor(high + reach) + 1, size), start)


@compiled
def _fill_taps(taps: np.ndarray, centre: float, variance: float) -> None:
    """A Gaussian of unit area at 0, 1, 2, ..., from the running ratio of neighbouring values."""
    taps[:] = 0.0
    start, stop = _span(centre, centre, variance, len(taps))
    offset = start - centre
    value = math.exp(-0.5 * offset * offset / variance) / math.sqrt(2 * math.pi * variance)
    ratio, shrink = math.exp(-(offset + 0.5) / variance), math.exp(-1 / variance)
    for index in range(start, stop):
        taps[index] = value
        value *= ratio
        ratio *= shrink


@compiled
def _taps(centre: float, variance: float, size: int) -> tuple[int, np.ndarray]:
    start, stop = _span(centre, centre, variance, size)
    taps = np.empty(stop - start)
    _fill_taps(taps, centre - start, variance)
    return start, taps


@compiled
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@compiled
def _add_scaled(target: np.ndarray, values: np.ndarray, factor: float) -> None:
    for index in range(len(target)):
        target[index] += factor * values[index]


@compiled
def correlate(image: np.ndarray, stamp: Stamp, x: float, y: float, radius: float) -> float:
    """Σ stamp · image."""
    total = 0.0
    for part in range(len(stamp.shares)):
        variance = _variance(stamp, part, radius)
        left, across = _taps(x, variance, image.shape[1])
        top, down = _taps(y, variance, image.shape[0])
        for row in range(len(down)):
            total += stamp.shares[part] * down[row] * _dot(across, image[top + row, left:])
    return total


@compiled
def correlate_grid(
    image: np.ndarray, stamp: Stamp, xs: np.ndarray, ys: np.ndarray, radius: float
) -> np.ndarray:
    """`correlate` at every (y, x) of an ascending grid."""
    result = np.zeros((len(ys), len(xs)))
    for part in range(len(stamp.shares)):
        variance = _variance(stamp, part, radius)
        left, right = _span(xs[0], xs[-1], variance, image.shape[1])
        across, strip = np.empty((len(xs), right - left)), np.empty(right - left)
        for i in range(len(xs)):
            _fill_taps(across[i], xs[i] - left, variance)
        for j in range(len(ys)):
            top, down = _taps(ys[j], variance, image.shape[0])
            strip[:] = 0.0
            for row in range(len(down)):
                _add_scaled(strip, image[top + row, left:], down[row])
            for i in range(len(xs)):
                result[j, i] += stamp.shares[part] * _dot(across[i], strip)
    return result


@compiled
def paint(image: np.ndarray, stamp: Stamp, x: float, y: float, radius: float, flux: float) -> None:
    """Add a stamp to `image`."""
    for part in range(len(stamp.shares)):
        variance = _variance(stamp, part, radius)
        left, across = _taps(x, variance, image.shape[1])
        top, down = _taps(y, variance, image.shape[0])
        for row in range(len(down)):
            pixels = image[top + row, left : left + len(across)]
            _add_scaled(pixels, across, flux * stamp.shares[part] * down[row])


@compiled
def paint_filtered(
    image: np.ndarray,
    kernel: np.ndarray,
    reach: int,
    stamp: Stamp,
    x: float,
    y: float,
    radius: float,
    flux: float,
) -> None:
    """Add a stamp convolved with a periodic `kernel`, out to `reach` pixels from its centre."""
    rows, columns = image.shape
    height, width = min(2 * reach + 1, rows), min(2 * reach + 1, columns)
    first_row, first_column = round(y) - height // 2, round(x) - width // 2
    block = np.zeros((height, width))
    for part in range(len(stamp.shares)):
        variance = _variance(stamp, part, radius)
        left, across = _taps(x, variance, columns)
        top, down = _taps(y, variance, rows)
        # Convolve the kernel's rows with the stamp in x, then add them up in y.
        line = np.empty(width + len(across))
        smoothed = np.zeros((height + len(down), width))
        for row in range(len(smoothed)):
            source = kernel[(first_row - top - len(down) + row) % rows]
            _copy_wrapped(source, first_column - left - len(across), line)
            for tap in range(len(across)):
                _add_scaled(smoothed[row], line[len(across) - tap :], across[tap])
        for row in range(height):
            for tap in range(len(down)):
                weight = stamp.shares[part] * down[tap]
                _add_scaled(block[row], smoothed[row + len(down) - tap], weight)
    start = first_column % columns
    split = min(width, columns - start)
    for row in range(height):
        target = image[(first_row + row) % rows]
        _add_scaled(target[start : start + split], block[row], flux)
        _add_scaled(target[: width - split], block[row, split:], flux)


@compiled
def _copy_wrapped(source: np.ndarray, start: int, target: np.ndarray) -> None:
    at = start % len(source)
    for index in range(len(target)):
        target[index] = source[at]
        at = at + 1 if at + 1 < len(source) else 0
