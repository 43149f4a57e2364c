"""Pixels that no beam can have made: hits, dead pixels, and values that stand for missing data.

This works on a map's own pixels, before resampling has spread them. They come in any lattice, in an
order in which most follow a neighbour.
"""

import math

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean

# In the pixels' rms: the bend that is worth a look, over the patch and nearby; a spike's height.
SUSPECT, BENT, SPIKE = 5.4, 4.0, 6.5
NEAREST, AROUND = 8, 20  # pixels that give the level, and its spread
REACH = 4.0  # spacings within which the local noise is measured
# A spike stands this many times further above its neighbours than they spread. No source does,
# unless it is under 1.5 pixels wide; for beams near that size the limit rises.
SHARPER, EDGE_CAUTION = 5.0, 20.0
FILL_GAP = 20.0  # standard deviations between a repeated spike and all the other values
MOST_SORTED = 128  # pixels for the local noise; near a CAR map's pole thousands are within reach
MAX_ROUNDS = 3  # a clump is worn away from its corners


def find_spikes(
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    beam_sigma: float,
    dips_are_sought: bool,
    spacing: float = 1.0,
) -> np.ndarray:
    """The indices of the spikes. `values` may hold NaN, and the lengths share a unit."""
    beside = math.exp(-0.75 * (spacing / beam_sigma) ** 2)  # the beam at a typical neighbour
    upwards = max(SHARPER, 4 * (1 - beside) / max(beside, 1e-30))
    limits, spikes = (upwards, upwards if dips_are_sought else SHARPER), [np.zeros(0, np.int64)]
    for _ in range(MAX_ROUNDS):
        bends = _bends(x, y, values, spacing)
        some = bends[:: max(len(bends) // 2000, 1) | 1]
        if not len(some := some[~np.isnan(some)]):
            break
        noise = float(np.partition(some, len(some) // 2)[len(some) // 2])
        suspects = np.flatnonzero(bends > SUSPECT * noise)
        if not len(suspects):
            break
        found = _confirmed(suspects, x, y, values, bends, noise, limits, spacing)
        found = np.union1d(found, _fill_values(values, found, noise))
        if not len(found):
            break
        spikes.append(found)
        values = values.copy()
        values[found] = np.nan
    return np.concatenate(spikes)


def _fill_values(values: np.ndarray, spikes: np.ndarray, noise: float) -> np.ndarray:
    """Pixels that share the lowest or the highest value, where it lies far from all others."""
    filled = [np.zeros(0, np.int64)]
    for extreme in _repeated_extremes(values):
        same = values == extreme
        others = np.abs(values[~same & ~np.isnan(values)] - extreme)
        gap, span = (others.min(), np.ptp(others)) if len(others) else (0.0, 0.0)
        if gap > span > 0 or (same[spikes].any() and gap > FILL_GAP * noise):
            filled.append(np.flatnonzero(same))
    return np.concatenate(filled)


def _repeated_extremes(values: np.ndarray) -> list[float]:
    """Of the lowest value and the highest, those that several pixels have."""
    extremes = np.fmin.reduce(values), np.fmax.reduce(values)
    return [extreme for extreme in extremes if np.count_nonzero(values == extreme) > 1]


@compiled
def _bends(x: np.ndarray, y: np.ndarray, values: np.ndarray, spacing: float) -> np.ndarray:
    """Each value's distance from its neighbours' line. In noise, the median of these is the rms."""
    size, bends = len(values), np.empty(len(values))
    joined = np.zeros(size + 3, np.bool_)  # at n + 1: whether pixel n has data next to pixel n − 1
    for at in range(size - 1):
        beside = (x[at + 1] - x[at]) ** 2 + (y[at + 1] - y[at]) ** 2 < REACH * spacing**2
        joined[at + 2] = beside & (not math.isnan(values[at + 1] + values[at]))
    for at in range(size - 2):  # as for most, in a loop of its own that makes vector instructions
        bends[at + 1] = abs(values[at + 1] - 0.5 * (values[at] + values[at + 2])) * (1 / 0.826)
    for at in range(size):
        if joined[at + 1] & joined[at + 2]:
            continue
        if joined[at + 1] and joined[at]:
            bends[at] = abs(values[at] - 2 * values[at - 1] + values[at - 2]) / 1.652
        elif joined[at + 2] and joined[at + 3]:
            bends[at] = abs(values[at] - 2 * values[at + 1] + values[at + 2]) / 1.652
        else:
            other = at - 1 if joined[at + 1] else min(at + 1, size - 1)
            bends[at] = abs(values[at] - values[other]) / 0.954
    return bends


@compiled
def _confirmed(
    suspects: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    bends: np.ndarray,
    least_noise: float,
    limits: tuple[float, float],
    spacing: float,
) -> np.ndarray:
    reach = REACH * spacing
    (left, right), (bottom, top) = _span(x, suspects), _span(y, suspects)
    left, bottom, scale = left - 3 * reach, bottom - 3 * reach, 1 / reach
    across, down = int((right - left) * scale) + 2, int((top - bottom) * scale) + 2
    # The pixels of each square cell beside a suspect, as a chain that ends at −1.
    first, following = np.full(across * down, -2, np.int32), np.empty(len(x), np.int32)
    for at in suspects:
        cell = int((y[at] - bottom) * scale) * across + int((x[at] - left) * scale)
        for step in range(9):
            first[cell + (step // 3 - 1) * across + step % 3 - 1] = -1
    for at in range(len(x)):  # for now, each pixel's cell; the first has no suspect beside it
        column, row = (x[at] - left) * scale, (y[at] - bottom) * scale
        inside = (column >= 0) & (column < across) & (row >= 0) & (row < down)
        following[at] = np.int32(row) * np.int32(across) + np.int32(column) if inside else 0
    for at in range(len(x)):
        own = np.uint32(following[at])
        if first[own] > -2 and not math.isnan(bends[at]):
            following[at], first[own] = first[own], at

    near, squared = np.empty(len(x), np.int64), np.empty(len(x))
    spikes, total = np.empty(len(suspects), np.int64), 0
    for at in suspects:
        cell, count = int((y[at] - bottom) * scale) * across + int((x[at] - left) * scale), 0
        for step in range(9):
            other = first[cell + (step // 3 - 1) * across + step % 3 - 1]
            while other >= 0:
                near[count] = other
                squared[count] = (x[other] - x[at]) ** 2 + (y[other] - y[at]) ** 2
                count += other != at and squared[count] <= reach**2
                other = following[other]
        spikes[total] = at
        if count >= NEAREST:
            around = near[:count], squared[:count]
            total += _is_spike(at, *around, x, y, values, bends, least_noise, limits, spacing)
    return spikes[:total]


@compiled_lean
def _span(place: np.ndarray, pixels: np.ndarray) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for at in pixels:
        low, high = min(low, place[at]), max(high, place[at])
    return low, high


@compiled
def _is_spike(
    at: int,
    near: np.ndarray,
    squared: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    bends: np.ndarray,
    least_noise: float,
    limits: tuple[float, float],
    spacing: float,
) -> bool:
    stride, count = 1 + len(near) // MOST_SORTED, min(AROUND, len(near))
    work = np.empty(len(near) // stride)
    for index in range(len(work)):
        work[index] = bends[near[index * stride]]
    noise = max(_median(work), least_noise)
    if not bends[at] > BENT * noise:
        return False
    for index in range(count):  # the nearest come first
        best = index
        for other in range(index, len(near)):
            best = other if squared[other] < squared[best] else best
        near[index], near[best] = near[best], near[index]
        squared[index], squared[best] = squared[best], squared[index]
    # At an edge, the flank of a source beyond it has neighbours on its low side only.
    lopsided = math.hypot(_mean(near[:count], x) - x[at], _mean(near[:count], y) - y[at])
    caution = 1 + EDGE_CAUTION * max(lopsided / spacing - 0.3, 0.0)
    slope_x = _slope(near[:count], x, values, spacing)
    slope_y = _slope(near[:count], y, values, spacing)
    # A slope would hide a spike, and a second spike would spoil the slope. So try with and without.
    for tilt in (0.0, 1.0):
        for index in range(count):
            other = near[index]
            rise = slope_x * (x[other] - x[at]) + slope_y * (y[other] - y[at])
            work[index] = values[other] - tilt * rise
        level = _median(work[:NEAREST])
        for index in range(count):
            work[index] = abs(work[index] - level)
        height, spread = values[at] - level, _median(work[:count]) + 0.3 * noise
        if abs(height) > max(
            SPIKE * noise, caution * (limits[0] if height > 0 else limits[1]) * spread
        ):
            return True
    return False


@compiled_lean
def _mean(pixels: np.ndarray, place: np.ndarray) -> float:
    total = 0.0
    for at in pixels:
        total += place[at]
    return total / len(pixels)


@compiled_lean
def _slope(pixels: np.ndarray, place: np.ndarray, values: np.ndarray, spacing: float) -> float:
    centre, product, square = _mean(pixels, place), 0.0, 0.0
    for at in pixels:
        product += (place[at] - centre) * values[at]
        square += (place[at] - centre) ** 2
    return product / max(square, 1e-9 * spacing**2)


@compiled_lean
def _median(values: np.ndarray) -> float:
    """Of a short list, which is sorted in place."""
    for end in range(1, len(values)):
        at, value = end, values[end]
        while at and values[at - 1] > value:
            values[at], at = values[at - 1], at - 1
        values[at] = value
    return 0.5 * (values[(len(values) - 1) // 2] + values[len(values) // 2])
