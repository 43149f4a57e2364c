"""Statistics on a coarse grid of square cells."""

import math
from functools import lru_cache

import numpy as np

from psnakes_dist.compiled import compiled


@compiled
def block_mean(image: np.ndarray, used: np.ndarray, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the used pixels in each cell (0 if none), and the share of the cell used."""
    rows, columns = image.shape
    mean = np.zeros((-(-rows // cell), -(-columns // cell)))
    share = np.zeros(mean.shape)
    for j in range(mean.shape[0]):
        for i in range(mean.shape[1]):
            total, count = 0.0, 0
            for y in range(j * cell, min((j + 1) * cell, rows)):
                for x in range(i * cell, min((i + 1) * cell, columns)):
                    total += image[y, x] * used[y, x]
                    count += used[y, x]
            mean[j, i], share[j, i] = total / max(count, 1), count / cell**2
    return mean, share


def spread_cells(values: np.ndarray, cell: int, shape: tuple[int, ...]) -> np.ndarray:
    """The cells' values at every pixel, interpolated bilinearly."""
    return _interpolator(shape[0], cell) @ values @ _interpolator(shape[1], cell).T


@lru_cache(maxsize=16)
def _interpolator(size: int, cell: int) -> np.ndarray:
    count = -(-size // cell)
    place = np.clip((np.arange(size) + 0.5) / cell - 0.5, 0, count - 1)
    return np.maximum(1 - np.abs(place[:, None] - np.arange(count)), 0)


@compiled
def running_quantile(values: np.ndarray, used: np.ndarray, half: int, share: float) -> np.ndarray:
    """A quantile of the used cells within `half` cells of each cell; 0 if there are none."""
    result, ranked = np.zeros(values.shape), np.empty((2 * half + 1) ** 2)
    for j in range(values.shape[0]):
        for i in range(values.shape[1]):
            count = 0
            for y in range(max(j - half, 0), min(j + half + 1, values.shape[0])):
                for x in range(max(i - half, 0), min(i + half + 1, values.shape[1])):
                    if used[y, x]:
                        at = count
                        while at > 0 and ranked[at - 1] > values[y, x]:
                            ranked[at] = ranked[at - 1]
                            at -= 1
                        ranked[at] = values[y, x]
                        count += 1
            if count:
                result[j, i] = ranked[int(share * (count - 1))]
    return result


@compiled
def smooth_alike(
    power: np.ndarray, samples: np.ndarray, guide: np.ndarray, guide_samples: np.ndarray, half: int
) -> tuple[np.ndarray, np.ndarray]:
    """Average each cell's `power` with neighbours that `guide` cannot tell from it.

    `samples` counts independent Gaussian values, so ln power has a variance of 2/samples.
    Returns the new ln power, and the samples that it rests on.
    """
    result, total_samples = np.zeros(power.shape), np.zeros(power.shape)
    for j in range(power.shape[0]):
        for i in range(power.shape[1]):
            total = weight = 0.0
            # Cells whose ln power differs by five errors get no weight.
            sharpness = min(guide_samples[j, i], 250.0) / 50
            for y in range(max(j - half, 0), min(j + half + 1, power.shape[0])):
                for x in range(max(i - half, 0), min(i + half + 1, power.shape[1])):
                    alike = max(1 - sharpness * (guide[y, x] - guide[j, i]) ** 2, 0.0)
                    total += alike * samples[y, x] * power[y, x]
                    weight += alike * samples[y, x]
            result[j, i] = math.log(total / weight) if total > 0 else 0.0
            total_samples[j, i] = weight
    return result, total_samples
