"""Filling holes, so that the filter does not ring on their edges."""

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.background.cells import median
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.stamps import ROUND_WINDOW, stamp_modes

MAX_STEPS = 12  # in each pass
# The solver works on a smaller grid where it can. There, holes are at most so many pixels apart.
APART, PACKED_SIZES = 32, (48, 64, 96, 128, 192, 256)
# The preconditioner's N ends at this frequency, and at the inverse of this share of N⁻¹'s mean.
LONGEST, SOFTEST = 0.02, 5e-5
LARGE_SHARE, RISE = 0.05, 1.6  # the weight of that N, and the pixels over which it sets in at a rim
QUIET = 0.07  # the rms of N⁻¹d that may be left in the holes, over its rms in the data
FURTHER = 0.3  # of that, once the solver has been started
FINEST = 1e-10  # of the squared N⁻¹d that it started from; single precision tells no less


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
    images: np.ndarray, holes: np.ndarray, precision: np.ndarray, modes: np.ndarray | None = None
) -> np.ndarray:
    """The bands with their holes moved to the values that the background makes most likely.

    There N⁻¹d is zero, as if the holes had infinite noise. `precision` is N⁻¹ as (band, band,
    y, x), and `modes` are those of the images, if they are known.
    """
    # In these combinations of the bands, N⁻¹ has a mean of 1.
    at, turn = np.flatnonzero(holes), _inverse_root(precision.mean(axis=(2, 3)))
    modes = fourier.forward_all(images) if modes is None else modes
    weighted = fourier.mixed(precision, modes, holes.shape).reshape(len(images), -1)
    left, typical = -turn @ weighted[:, at], turn @ weighted[:, ::7][:, ~holes.ravel()[::7]]
    # Most of a large hole is quiet from the start, so count no more of it than its rim.
    rim = min(len(at), 2 * int(np.count_nonzero(holes[1:] ^ holes[:-1])) + 4)
    enough = 2 * rim * QUIET**2 * median(np.sum(typical**2, axis=0))
    if not (size := _inner(left, left)) > enough:
        return images
    y, x, shape = _packed(holes, at)
    precision = _resampled(precision, holes.shape, shape)
    precision = np.tensordot(turn, np.tensordot(turn, precision, (1, 1)), (1, 1))
    inside, wanted = np.zeros(shape, np.float32), np.zeros((len(left), *shape), np.float32)
    inside[y, x], wanted[:, y, x] = 1, left / size**0.5
    steps = round(MAX_STEPS * min((holes.size / inside.size) ** 0.5, 3))  # if they are cheaper
    change = _solved(precision, inside, wanted, FURTHER**2 * enough / size, steps)
    filled = images.reshape(len(images), -1).copy()
    filled[:, at] += size**0.5 * turn.T @ change[:, y, x]
    return filled.reshape(images.shape)


def _solved(
    precision: np.ndarray, inside: np.ndarray, left: np.ndarray, enough: float, steps: int
) -> np.ndarray:
    """The values `inside` that `precision` turns into `left` there, by conjugate gradients.

    All is of order 1, and is wanted to a few digits, so single precision serves.
    """
    window, covariance = _large_scales(precision, inside)
    precision, size = precision.astype(np.float32), 1.0
    direction, change = np.zeros_like(left), np.zeros_like(left)
    for _ in range(steps):
        guess = left + window * fourier.convolved_all(window * left, covariance)
        size, before = _inner(left, guess), size
        direction = guess + size / before * direction
        response = inside * fourier.convolved_all(direction, precision)
        step = size / _inner(direction, response)
        change += step * direction
        left = left - step * response
        if _inner(left, left) <= max(enough, FINEST):
            break
    return change


def _large_scales(precision: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the preconditioner adds to 1, which suits small scales: a window, and N.

    On large scales N⁻¹ is far below its mean, and a hole should move by N times what is left in it.
    But the data hold those scales still at its rim, so N acts through a window that is 0 there.
    """
    shape = inside.shape
    fewer = tuple(max(size // 4, 1) * 2 for size in shape)  # N is smooth, and slow to invert
    some = _resampled(precision, shape, fewer).transpose(2, 3, 0, 1)
    floor = some[fourier.frequencies(fewer)[2] < LONGEST].mean(axis=0)
    some = some + floor + SOFTEST * np.eye(len(floor))
    inverses = (np.linalg.inv(some) if len(floor) > 1 else 1 / some).transpose(2, 3, 0, 1)
    window = 2 * fourier.convolved(inside, stamp_modes(ROUND_WINDOW, RISE, shape)) - 1
    covariance = _resampled((LARGE_SHARE * inverses).astype(np.float32), fewer, shape)
    return np.maximum(window, 0) * inside, covariance


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """T with T · matrix · Tᵀ = 1, whatever the bands' units."""
    scale = np.diag(matrix) ** -0.5
    values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, 1e-15))).T * scale


def _inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.einsum("i,i", first.ravel(), second.ravel()))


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


def _resampled(gains: np.ndarray, shape: tuple[int, ...], other: tuple[int, ...]) -> np.ndarray:
    """At the nearest modes to those of an `other` shape."""
    if other == shape:
        return gains
    rows = np.rint(np.fft.fftfreq(other[0]) * shape[0]).astype(int)
    columns = np.rint(np.fft.rfftfreq(other[1]) * shape[1])
    return gains.take(rows, axis=2).take(columns.astype(int), axis=3, mode="clip")
