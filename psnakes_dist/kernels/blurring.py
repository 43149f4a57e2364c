"""A Gaussian blur in real space. Over a few pixels it is several times quicker than two FFTs."""

import math

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean

REACH = 4.0  # standard deviations; the rest holds 0.01% of the kernel

Pair = tuple[np.ndarray, np.ndarray]


def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    """Of a periodic image, in single precision."""
    taps = np.exp(-0.5 * (np.arange(2 * math.ceil(REACH * sigma / 2) + 1) / sigma) ** 2)
    taps /= 2 * taps.sum() - 1
    return _blurred(np.ascontiguousarray(image, np.float32), taps.astype(np.float32))


@compiled
def _blurred(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """`taps` run from the centre out. Four of their places are added at a time, to save stores."""
    (rows, columns), reach = image.shape, len(taps) - 1
    result, line = np.empty_like(image), np.empty(columns + 2 * reach, np.float32)
    middle = line[reach : reach + columns]
    for y in range(rows):
        _scale(middle, image[y], taps[0])
        for at in range(1, reach, 2):
            near = image[(y - at) % rows], image[(y + at) % rows]
            far = image[(y - at - 1) % rows], image[(y + at + 1) % rows]
            _add_pairs(middle, taps[at], near, taps[at + 1], far)
        for at in range(reach):
            line[reach - 1 - at] = middle[(-1 - at) % columns]
            line[reach + columns + at] = middle[at % columns]
        _scale(result[y], middle, taps[0])
        for at in range(1, reach, 2):
            near = line[reach - at :], line[reach + at :]
            far = line[reach - at - 1 :], line[reach + at + 1 :]
            _add_pairs(result[y], taps[at], near, taps[at + 1], far)
    return result


@compiled_lean
def _scale(target: np.ndarray, values: np.ndarray, factor: float) -> None:
    for x in range(len(target)):
        target[x] = factor * values[x]


@compiled_lean
def _add_pairs(target: np.ndarray, first: float, near: Pair, second: float, far: Pair) -> None:
    (a, b), (c, d) = near, far
    for x in range(len(target)):
        target[x] += first * (a[x] + b[x]) + second * (c[x] + d[x])
