"""Inpainting holes, so that the filter does not ring on their edges."""

import numpy as np

from psnakes_dist.detection.noise.inpainting_solver import resampled, solved
from psnakes_dist.detection.noise.spectra.cells import median
from psnakes_dist.kernels import fourier, triangles
from psnakes_dist.kernels.compiled import compiled

MAX_STEPS = 12  # in each pass
# The solver works on a smaller grid where it can. There, holes are at most so many pixels apart.
APART, PACKED_SIZES = 32, (48, 64, 96, 128, 192, 256)
ROWS = 16  # of modes, which fit the processor's cache for several bands
QUIET = 0.07  # the rms of N⁻¹d that may be left in the holes, over its rms in the data
FURTHER = 0.3  # of that, once the solver has been started


def smooth_fill(image: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """`image` with each hole filled from ever coarser averages of the data around it."""
    return _pyramid(np.where(holes, 0.0, image), (~holes).astype(float))


def _pyramid(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    if weight.min() > 0 or weight.size == 1:
        return total / np.maximum(weight, 1e-300)
    return _blended(total, weight, _pyramid(_halved(total), _halved(weight)))


@compiled
def _halved(image: np.ndarray) -> np.ndarray:
    result = np.zeros(((image.shape[0] + 1) // 2, (image.shape[1] + 1) // 2))
    for y in range(image.shape[0]):
        for x in range(image.shape[1]):
            result[y >> 1, x >> 1] += image[y, x] / 4
    return result


@compiled
def _blended(total: np.ndarray, weight: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """What the weight lacks comes from the periodic `coarse` grid, smoothed over 3 × 3 pixels."""
    result, (rows, columns) = total.copy(), coarse.shape
    for y in range(total.shape[0]):
        own, other = coarse[y >> 1], coarse[((y >> 1) + 2 * (y & 1) - 1) % rows]
        for x in range(total.shape[1]):
            if weight[y, x] < 1:
                at, beside = x >> 1, (x >> 1) + 2 * (x & 1) - 1
                beside = beside if beside < columns else 0
                around = 4 * own[at] + 2 * (own[beside] + other[at]) + other[beside]
                result[y, x] += (1 - weight[y, x]) * around / 9
    return result


def likeliest_fill(
    images: np.ndarray,
    holes: np.ndarray,
    precision: np.ndarray,
    modes: np.ndarray | None = None,
) -> np.ndarray:
    """The bands with their holes moved to the values that the background makes most likely.

    There N⁻¹d is zero, as if the holes had infinite noise. `precision` is the triangle of N⁻¹,
    and `modes` are those of the images, if they are known.
    """
    # In these combinations of the bands, N⁻¹ has a mean of 1.
    at, turn = np.flatnonzero(holes), _inverse_root(triangles.square(precision.mean(axis=(1, 2))))
    modes = fourier.forward_all(images) if modes is None else modes
    weighted = fourier.mixed(precision, modes, holes.shape)
    left = -turn @ values_at(weighted, at)
    typical = turn @ values_at(weighted, 7 * np.flatnonzero(~holes.ravel()[::7]))
    # Most of a large hole is quiet from the start, so count no more of it than its rim.
    rim = min(len(at), 2 * int(np.count_nonzero(holes[1:] ^ holes[:-1])) + 4)
    enough = 2 * rim * QUIET**2 * median(np.sum(typical**2, axis=0))
    if not (size := float(np.sum(left * left))) > enough:
        return images
    y, x, shape = _packed(holes, at)
    precision = _turned(resampled(precision, holes.shape, shape), turn)
    inside, wanted = np.zeros(shape, np.float32), np.zeros((len(left), *shape), np.float32)
    packed = y * shape[1] + x
    inside.put(packed, 1)
    for own, values in zip(wanted, (left / size**0.5).astype(np.float32), strict=True):
        own.put(packed, values)
    steps = round(MAX_STEPS * min((holes.size / inside.size) ** 0.5, 3))  # if they are cheaper
    change = solved(precision, inside, wanted, FURTHER**2 * enough / size, steps)
    filled = images.copy()
    for own, values in zip(filled, size**0.5 * turn.T @ values_at(change, packed), strict=True):
        own.put(at, own.take(at) + values)
    return filled


def values_at(images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), -1).take(pixels, axis=1)


def _turned(precision: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """turn · precision · turnᵀ at each mode, in single precision. It is linear in the triangle."""
    each = triangles.square(np.eye(len(precision)))
    matrix = triangles.triangle(np.einsum("ai,ijp,bj->abp", turn, each, turn))
    result = np.empty(precision.shape, np.float32)
    for first in range(0, precision.shape[1], ROWS):
        rows = precision[:, first : first + ROWS]
        result[:, first : first + ROWS] = np.tensordot(matrix, rows, 1)
    return result


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """T with T · matrix · Tᵀ = 1, whatever the bands' units."""
    scale = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-15))).T * scale


def _packed(holes: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The rows and columns of the pixels `at`, on a grid without the lines far from all holes."""
    places, shape = [], []
    for axis, place in enumerate(np.divmod(at, holes.shape[1])):
        size, lines = holes.shape[axis], np.flatnonzero(holes.any(axis=1 - axis))
        gaps = np.diff(lines, prepend=lines[-1] - size)
        first = int(gaps.argmax())
        ends = np.cumsum(np.roll(np.minimum(gaps, APART), -first))
        fits = min(own for own in (*PACKED_SIZES, size) if own >= ends[-1])
        moved = np.arange(size)
        if fits < size:
            moved[np.roll(lines, -first)] = ends - ends[0]
        places.append(moved[place])
        shape.append(fits)
    return places[0], places[1], tuple(shape)
