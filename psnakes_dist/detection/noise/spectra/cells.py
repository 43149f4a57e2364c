"""Statistics on a coarse grid of square cells."""

import math

import numpy as np

from psnakes_dist.kernels.compiled import compiled


@compiled
def block_power(image: np.ndarray, used: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean square of the used pixels in each cell (0 if none), and the share that is used."""
    (rows, columns), none = image.shape, image.dtype.type(0)
    power = np.zeros((-(-rows // cell), -(-columns // cell)))
    share = np.zeros(power.shape)
    totals, counts = np.empty(columns, image.dtype), np.empty(columns, np.int32)
    for j in range(power.shape[0]):
        totals[:], counts[:] = none, 0
        for y in range(j * cell, min((j + 1) * cell, rows)):
            values, own = image[y], used[y]
            for x in range(columns):
                square = values[x] * values[x]
                totals[x] += square if own[x] else none
                counts[x] += np.int32(own[x])
        for i in range(power.shape[1]):
            total = count = 0.0
            for x in range(np.uint64(i * cell), np.uint64(min((i + 1) * cell, columns))):
                total, count = total + totals[x], count + counts[x]
            power[j, i], share[j, i] = total / max(count, 1.0), count / cell**2
    return power, share


def quantile(values: np.ndarray, share: float) -> float:
    """The nearest-rank quantile of a short list, without np.quantile's overhead."""
    rank = round(share * (len(values) - 1))
    return float(np.partition(values, rank)[rank])


def median(values: np.ndarray) -> float:
    """Of a short list, likewise."""
    ranked = np.partition(values, middle := len(values) // 2)  # far slower for two ranks
    return float(ranked[: (len(values) + 1) // 2].max() + ranked[middle]) / 2


@compiled
def spread_cells(values: np.ndarray, cell: int, shape: tuple[int, ...]) -> np.ndarray:
    """The cells' values at every pixel, interpolated bilinearly."""
    lines, result = np.empty((len(values), shape[1])), np.empty((shape[0], shape[1]))
    for x in range(shape[1]):
        left, right, share = _between(x, cell, values.shape[1])
        for j in range(len(values)):
            lines[j, x] = values[j, left] * (1 - share) + values[j, right] * share
    for y in range(shape[0]):
        upper, lower, share = _between(y, cell, len(values))
        for x in range(shape[1]):
            result[y, x] = lines[upper, x] * (1 - share) + lines[lower, x] * share
    return result


@compiled
def _between(pixel: int, cell: int, count: int) -> tuple[int, int, float]:
    """The two cells whose middles a pixel lies between, and the share of the second."""
    place = min(max((pixel + 0.5) / cell - 0.5, 0.0), count - 1.0)
    return int(place), min(int(place) + 1, count - 1), place - int(place)


@compiled
def running_quantile(values: np.ndarray, used: np.ndarray, half: int, share: float) -> np.ndarray:
    """A quantile of the used, positive cells within `half` cells of each; 0 if there are none."""
    (rows, columns), side = values.shape, 2 * half + 1
    width, depth = columns + 2 * half, side * side - int(share * (side * side - 1))
    padded = np.full((rows + side) * width, -1.0, values.dtype)
    for j in range(rows):
        for i in range(columns):
            padded[(j + half) * width + i + half] = values[j, i] if used[j, i] else -1.0
    # Each neighbour in turn sinks through the highest so far, for all the cells at once.
    highest = np.zeros((depth, rows * width), values.dtype)
    sinking, counts = np.empty(rows * width, values.dtype), np.zeros(rows * width, np.int32)
    for neighbour in range(side * side):
        shifted = padded[neighbour // side * width + neighbour % side :]
        for at in range(len(sinking)):
            sinking[at] = shifted[at]
            counts[at] += shifted[at] >= 0
        for rank in range(min(depth, neighbour + 1)):
            kept = highest[rank]
            for at in range(len(sinking)):
                one, other = kept[at], sinking[at]
                kept[at], sinking[at] = max(one, other), min(one, other)
    result = np.empty(values.shape)
    for j in range(rows):
        for i in range(columns):
            last = max(counts[j * width + i] - 1, 0)
            result[j, i] = highest[last - int(share * last), j * width + i]
    return result


@compiled
def smooth_alike(
    power: np.ndarray, samples: np.ndarray, guide: np.ndarray, guide_samples: np.ndarray, half: int
) -> tuple[np.ndarray, np.ndarray]:
    """Average each cell's `power` with neighbours that `guide` cannot tell from it.

    `samples` counts independent Gaussian values, so ln power has a variance of 2/samples.
    Returns the new ln power, and the samples that it rests on.
    """
    (rows, columns), side = power.shape, 2 * half + 1
    width = columns + 2 * half
    # Flat, within a margin that has no samples, and in the precision of `power`.
    cells = np.zeros((4, (rows + side) * width), power.dtype)
    one, none = power.dtype.type(1), power.dtype.type(0)
    for j in range(rows):
        for i in range(columns):
            at = (j + half) * width + i + half
            cells[0, at], cells[1, at], cells[2, at] = power[j, i], samples[j, i], guide[j, i]
            # Cells whose ln power differs by five errors get no weight.
            cells[3, at] = min(guide_samples[j, i], 250.0) / 50
    own, sharpness = cells[2, half * width + half :], cells[3, half * width + half :]
    totals, weights = np.zeros(rows * width, power.dtype), np.zeros(rows * width, power.dtype)
    for neighbour in range(side * side):
        shift = neighbour // side * width + neighbour % side
        powers, counts, guides = cells[0, shift:], cells[1, shift:], cells[2, shift:]
        for at in range(len(totals)):
            apart = guides[at] - own[at]
            weight = max(one - sharpness[at] * apart * apart, none) * counts[at]
            totals[at] += weight * powers[at]
            weights[at] += weight
    result, total_samples = np.empty(power.shape), np.empty(power.shape)
    for j in range(rows):
        for i in range(columns):
            total, total_samples[j, i] = totals[j * width + i], weights[j * width + i]
            result[j, i] = math.log(total / total_samples[j, i]) if total > 0 else 0.0
    return result, total_samples
