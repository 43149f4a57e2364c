"""Sums over a template's own support: correlating it with a map, painting it, subtracting it.

Every profile has unit flux and is a sum of separable Gaussians. Maps are periodic: a profile that
was cut at an edge would have small-scale power, which coloured noise weighs heavily.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled, compiled_lean
from psnakes_dist.kernels.lanes import LANES, load, store
from psnakes_dist.model.beams import gaussian_transfer

SUPPORT = 5.4  # standard deviations; at S/N 1,000 the cut tail changes ln L by 0.02 at most
SHORT = 16.0  # pixels of reach, up to which setting up long rows would cost more than it saves
INTERPOLATION_ERROR = 3e-4  # of the change across a grid; over a posterior, it is 0.01 in ln L


class Profile(NamedTuple):
    """Gaussians that hold `shares` of the flux, with variances base + growth · radius²."""

    shares: np.ndarray
    growth: np.ndarray
    base: float
    support: float = SUPPORT


ROUND_WINDOW = Profile(np.ones(1), np.ones(1), 0.0)  # a Gaussian whose sigma is the radius


def profile_modes(profile: Profile, radius: float, shape: tuple[int, ...]) -> np.ndarray:
    """The Fourier transform of a profile at the origin. It is shared: do not change it."""
    variances = profile.base + profile.growth * radius**2
    return _mixture_modes(tuple(profile.shares.tolist()), tuple(variances.tolist()), shape)


@lru_cache(maxsize=16)
def _mixture_modes(
    shares: tuple[float, ...], variances: tuple[float, ...], shape: tuple[int, ...]
) -> np.ndarray:
    (eta_y, eta_x, _), each = fourier.frequencies(shape), np.array(variances)[:, None]
    down, across = gaussian_transfer(each, eta_y.T).T * shares, gaussian_transfer(each, eta_x)
    return down * across if len(across) == 1 else down @ across


@compiled_lean
def _variance(profile: Profile, part: int, radius: float) -> float:
    return profile.base + profile.growth[part] * radius * radius


@compiled
def _run(centre: float, variance: float, support: float) -> tuple[int, int, float, float]:
    """Of a Gaussian of unit area: its first pixel and their count, its value there, and the ratio
    of the next value to that. Each ratio is exp(−1 / variance) times the one before."""
    reach = support * math.sqrt(variance)
    start = math.ceil(centre - reach)
    offset = start - centre
    value = math.exp(-0.5 * offset * offset / variance) / math.sqrt(2 * math.pi * variance)
    ratio = math.exp(-(offset + 0.5) / variance)
    return start, math.floor(centre + reach) + 1 - start, value, ratio


@compiled
def _taps(centre: float, variance: float, support: float) -> tuple[int, np.ndarray]:
    """Its first pixel, and its values from there on."""
    start, count, value, ratio = _run(centre, variance, support)
    taps, shrink = np.empty(count), math.exp(-1 / variance)
    for index in range(count):
        taps[index] = value
        value *= ratio
        ratio *= shrink
    return start, taps


@compiled
def _taps_within(
    centre: float, variance: float, support: float, size: int
) -> tuple[int, np.ndarray]:
    """The same, wrapped into a whole row if it crosses an edge."""
    start, taps = _taps(centre, variance, support)
    if start >= 0 and start + len(taps) <= size:
        return start, taps
    wrapped = np.zeros(size)
    for index in range(len(taps)):
        wrapped[(start + index) % size] += taps[index]
    return 0, wrapped


@compiled_lean
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """In four running sums, which the processor can work on at once."""
    a = b = c = d = 0.0
    for at in range(0, len(first) - 3, 4):
        a, b = a + first[at] * second[at], b + first[at + 1] * second[at + 1]
        c, d = c + first[at + 2] * second[at + 2], d + first[at + 3] * second[at + 3]
    for at in range(len(first) // 4 * 4, len(first)):
        a += first[at] * second[at]
    return (a + b) + (c + d)


@compiled_lean
def add_scaled(target: np.ndarray, values: np.ndarray, factor: float) -> None:
    """target += factor · values, with no array in between."""
    for index in range(len(target)):
        target[index] += factor * values[index]


@compiled_lean
def _add_rows(
    strip: np.ndarray, image: np.ndarray, top: int, left: int, weights: np.ndarray
) -> None:
    """Add the rows from `top` on, weighted. Four at a time saves most of the stores."""
    rows, whole = len(image), len(weights) // 4 * 4
    for at in range(0, whole, 4):
        a, b, c, d = weights[at], weights[at + 1], weights[at + 2], weights[at + 3]
        one, two = image[wrap(top + at, rows), left:], image[wrap(top + at + 1, rows), left:]
        three = image[wrap(top + at + 2, rows), left:]
        four = image[wrap(top + at + 3, rows), left:]
        for x in range(len(strip)):
            strip[x] += a * one[x] + b * two[x] + c * three[x] + d * four[x]
    for at in range(whole, len(weights)):
        add_scaled(strip, image[wrap(top + at, rows), left:], weights[at])


@compiled_lean
def correlate(image: np.ndarray, profile: Profile, x: float, y: float, radius: float) -> float:
    """Σ profile · image."""
    total, room = 0.0, min(x, y, image.shape[1] - 4 - x, len(image) - 1 - y, SHORT)
    for part in range(len(profile.shares)):
        variance = _variance(profile, part, radius)
        if profile.support * math.sqrt(variance) < room:
            total += profile.shares[part] * _short_sum(image, x, y, variance, profile.support)
        else:
            total += profile.shares[part] * _long_sum(image, x, y, variance, profile.support)
    return total


@compiled
def _long_sum(image: np.ndarray, x: float, y: float, variance: float, support: float) -> float:
    left, across = _taps_within(x, variance, support, image.shape[1])
    top, down = _taps(y, variance, support)
    strip = np.zeros(len(across))
    _add_rows(strip, image, top, left, down)
    return _dot(across, strip)


@compiled_lean
def _short_sum(image: np.ndarray, x: float, y: float, variance: float, support: float) -> float:
    """Clear of the edges. It goes down four columns at a time, and needs no memory."""
    left, width, across, across_ratio = _run(x, variance, support)
    top, height, first, first_ratio = _run(y, variance, support)
    total, shrink = 0.0, math.exp(-1 / variance)
    for start in range(left, left + width, 4):
        i, j = np.uint64(start), np.uint64(start + 1)  # unsigned, or each use checks for a minus
        k, m = np.uint64(start + 2), np.uint64(start + 3)
        a = b = c = d = 0.0
        down, ratio = first, first_ratio
        for row in range(np.uint64(top), np.uint64(top + height)):
            a, b = a + down * image[row, i], b + down * image[row, j]
            c, d = c + down * image[row, k], d + down * image[row, m]
            down, ratio = down * ratio, ratio * shrink
        for column, own in enumerate((a, b, c, d)):
            total += across * own if start + column < left + width else 0.0
            across, across_ratio = across * across_ratio, across_ratio * shrink
    return total


@compiled
def correlate_grid(
    image: np.ndarray, profile: Profile, xs: np.ndarray, ys: np.ndarray, radius: float
) -> np.ndarray:
    """`correlate` at every (y, x) of an ascending grid."""
    result, size = np.zeros((len(ys), len(xs))), image.shape[1]
    for part in range(len(profile.shares)):
        variance = _variance(profile, part, radius)
        reach = profile.support * math.sqrt(variance)
        left, right = math.floor(xs[0] - reach), math.ceil(xs[-1] + reach) + 1
        if left < 0 or right > size:
            left, right = 0, size
        lines, weights = _fewer_lines(ys, variance)
        strips = np.zeros((len(lines), right - left))
        for j in range(len(lines)):
            top, down = _taps(lines[j], variance, profile.support)
            _add_rows(strips[j], image, top, left, down)
        for i in range(len(xs)):
            start, across = _taps_within(xs[i], variance, profile.support, size)
            for j in range(len(lines)):
                total = profile.shares[part] * _dot(across, strips[j, start - left :])
                if len(lines) == len(ys):
                    result[j, i] += total
                for at in range(weights.shape[1]):
                    result[at, i] += total * weights[j, at]
    return result


@compiled
def _fewer_lines(ys: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes, and their (node, y) weights, if a Gaussian is that smooth across `ys`.

    If not, `ys` itself, and no weights.
    """
    middle, half = (ys[0] + ys[-1]) / 2, (ys[-1] - ys[0]) / 2
    count, error = 2, 1 / math.sqrt(8)  # of n nodes: (half / σ)ⁿ / (2ⁿ⁻¹ √n!), over (half / σ)²
    while error > INTERPOLATION_ERROR and count < len(ys):
        count += 1
        error *= half / (2 * math.sqrt(variance * count))
    if count > 0.7 * len(ys) or half <= 0:
        return ys, np.zeros((0, 0))
    nodes, weights = np.empty(count), np.ones((count, len(ys)))
    for j in range(count):
        nodes[j] = middle + half * math.cos(math.pi * (j + 0.5) / count)
    for j in range(count):
        for other in range(count):
            for at in range(len(ys) * (other != j)):
                weights[j, at] *= (ys[at] - nodes[other]) / (nodes[j] - nodes[other])
    return nodes, weights


@compiled
def paint(
    image: np.ndarray, profile: Profile, x: float, y: float, radius: float, flux: float
) -> None:
    """Add a profile to `image`."""
    for part in range(len(profile.shares)):
        variance = _variance(profile, part, radius)
        left, across = _taps_within(x, variance, profile.support, image.shape[1])
        top, down = _taps(y, variance, profile.support)
        for row in range(len(down)):
            pixels = image[wrap(top + row, len(image)), left : left + len(across)]
            add_scaled(pixels, across, flux * profile.shares[part] * down[row])


@compiled
def wrap(index: int, size: int) -> int:
    """Most need no division."""
    return index if 0 <= index < size else index % size


@compiled
def filtered_block(
    kernel: np.ndarray,
    reach: int,
    profile: Profile,
    x: float,
    y: float,
    radius: float,
    origin: int = 0,
) -> tuple[np.ndarray, int, int]:
    """A profile convolved with a periodic `kernel`, out to `reach` pixels from its centre.

    With it come the row and the column where it begins. `origin` is both of the kernel's own.
    """
    rows, columns = kernel.shape
    height, width = min(2 * reach + 1, rows), min(2 * reach + 1, columns)
    first_row, first_column = round(y) - height // 2, round(x) - width // 2
    block = np.zeros((height, -(-width // LANES) * LANES))
    for part in range(len(profile.shares)):
        variance = _variance(profile, part, radius)
        left, across = _taps(x, variance, profile.support)
        top, down = _taps(y, variance, profile.support)
        # Convolve the kernel's rows with the profile in x, then add them up in y.
        line = np.empty(block.shape[1] + len(across))
        smoothed = np.zeros((height + len(down), block.shape[1]))
        for row in range(1, len(smoothed)):
            source = kernel[(origin + first_row - top - len(down) + row) % rows]
            _copy_wrapped(source, origin + first_column - left - len(across), line)
            _add_taps(smoothed[row], line, len(across), 1, across, 1.0)
        flat, step = smoothed.ravel(), smoothed.shape[1]
        for row in range(height):
            _add_taps(block[row], flat, (row + len(down)) * step, step, down, profile.shares[part])
    return block[:, :width].copy(), first_row, first_column


@compiled_lean
def _add_taps(
    target: np.ndarray, values: np.ndarray, first: int, step: int, taps: np.ndarray, factor: float
) -> None:
    """Add the `values` from `first` on, and for each further tap those a `step` earlier."""
    for x in range(0, len(target), LANES):
        total = load(values, (first + x,)) * taps[0]
        for tap in range(1, len(taps)):
            total = total + load(values, (first + x - tap * step,)) * taps[tap]
        store(target, (x,), load(target, (x,)) + total * factor)


@compiled_lean
def add_block(
    image: np.ndarray, block: np.ndarray, first_row: int, first_column: int, flux: float
) -> None:
    """Add `flux` times a block to a periodic image."""
    (rows, columns), (height, width) = image.shape, block.shape
    start = first_column % columns
    split = min(width, columns - start)
    for row in range(height):
        target = image[(first_row + row) % rows]
        add_scaled(target[start : start + split], block[row], flux)
        add_scaled(target[: width - split], block[row, split:], flux)


@compiled_lean
def _copy_wrapped(source: np.ndarray, start: int, target: np.ndarray) -> None:
    at, done = start % len(source), 0
    while done < len(target):
        own, part = source[at:], target[done : done + len(source) - at]
        for index in range(len(part)):
            part[index] = own[index]
        at, done = 0, done + len(part)
