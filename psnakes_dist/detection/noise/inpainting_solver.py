"""The values in holes that N⁻¹ turns into given ones there, by conjugate gradients.

All is of order 1, and is wanted to a few digits, so single precision serves.
"""

import numpy as np

from psnakes_dist.detection.observation.profiles import wrap
from psnakes_dist.kernels import fourier, triangles
from psnakes_dist.kernels.blurring import blurred
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.lanes import LANES, load, store
from psnakes_dist.kernels.statistics import summed

# The preconditioner's N ends at this frequency, and at the inverse of this share of N⁻¹'s mean.
LONGEST, SOFTEST = 0.02, 5e-5
LARGE_SHARE, RISE = 0.15, 2.4  # the weight of that N, and the pixels over which it sets in at a rim
FINEST = 1e-10  # of the squared N⁻¹d that it started from; single precision tells no less
RUN = 32 * LANES  # products that are summed in single precision
NEAR, FAR = np.float32(0.75), np.float32(0.25)  # the weights of a pixel's two coarse ones


def solved(
    precision: np.ndarray, inside: np.ndarray, left: np.ndarray, enough: float, steps: int
) -> np.ndarray:
    """The values `inside` that `precision` turns into `left` there, to a squared error `enough`."""
    (window, covariance), size = _large_scales(precision, inside), 1.0
    direction, change = np.zeros_like(left), np.zeros_like(left)
    for _ in range(steps):
        guess = _refined(fourier.convolved_all(_coarsened(left, window), covariance), window, left)
        size, before = inner(left, guess), size
        _turn(direction, np.float32(size / before), guess)
        response = fourier.convolved_all(direction, precision)
        step = np.float32(size / inner(direction, response))
        _advance(step, direction, response, inside, change, left)
        if inner(left, left) <= max(enough, FINEST):
            break
    return change


@compiled
def inner(first: np.ndarray, second: np.ndarray) -> float:
    """Of two stacks of images."""
    one, other, totals = first.ravel(), second.ravel(), np.zeros(LANES)
    whole = len(one) // LANES * LANES
    for start in range(0, whole, RUN):
        total = load(one, (start,)) * load(other, (start,))
        for at in range(start + LANES, min(start + RUN, whole), LANES):
            total = total + load(one, (at,)) * load(other, (at,))
        store(totals, (0,), load(totals, (0,)) + total)
    for at in range(whole, len(one)):
        totals[0] += one[at] * other[at]
    return summed(totals)


@compiled
def _turn(direction: np.ndarray, kept: np.float32, guess: np.ndarray) -> None:
    own, new = direction.ravel(), guess.ravel()
    for at in range(len(own)):
        own[at] = own[at] * kept + new[at]


def resampled(
    gains: np.ndarray, shape: tuple[int, ...], other: tuple[int, ...], span: float = 1.0
) -> np.ndarray:
    """At the nearest modes to those of an `other` shape, whose frequencies `span` so much."""
    if (other, span) == (shape, 1):
        return gains
    rows = np.rint(np.fft.fftfreq(other[0]) * shape[0] * span).astype(int)
    columns = np.rint(np.fft.rfftfreq(other[1]) * shape[1] * span)
    return gains.take(rows, axis=1).take(columns.astype(int), axis=2, mode="clip")


def _large_scales(precision: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What the preconditioner adds to 1, which suits small scales: a window, and a coarse N.

    On large scales N⁻¹ is far below its mean, and a hole should move by N times what is left in it.
    But the data hold those scales still at its rim, so N acts through a window that is 0 there.
    """
    shape = inside.shape
    coarse = tuple((size + 1) // 2 for size in shape)
    fewer = tuple(max(size // 8, 1) * 2 for size in shape)  # N is smooth
    some = resampled(precision, shape, fewer, 0.5).astype(float)
    some = triangles.square(some).transpose(2, 3, 0, 1)
    floor = some[fourier.frequencies(fewer)[2] / 2 < LONGEST].mean(axis=0)
    some = some + floor + SOFTEST * np.eye(len(floor))
    inverses = (np.linalg.inv(some) if len(floor) > 1 else 1 / some).transpose(2, 3, 0, 1)
    covariance = resampled(LARGE_SHARE * triangles.triangle(inverses).astype("f4"), fewer, coarse)
    return np.maximum(2 * blurred(inside, RISE) - 1, 0) * inside, np.ascontiguousarray(covariance)


@compiled
def _advance(
    step: np.float32,
    direction: np.ndarray,
    response: np.ndarray,
    inside: np.ndarray,
    change: np.ndarray,
    left: np.ndarray,
) -> None:
    for band in range(len(left)):
        for y in range(left.shape[1]):
            for x in range(left.shape[2]):
                change[band, y, x] += step * direction[band, y, x]
            for x in range(left.shape[2]):
                left[band, y, x] -= step * response[band, y, x] * inside[y, x]


@compiled
def _refined(coarse: np.ndarray, window: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`start` plus the window times the periodic `coarse` images, interpolated bilinearly."""
    (bands, rows, columns), result = coarse.shape, np.empty_like(start)
    line, fine = np.empty(columns + 2, np.float32), np.empty(2 * columns, np.float32)
    for band in range(bands):
        for y in range(len(window)):
            near, far = coarse[band, y >> 1], coarse[band, wrap((y >> 1) + 2 * (y & 1) - 1, rows)]
            for x in range(columns):
                line[x + 1] = NEAR * near[x] + FAR * far[x]
            line[0], line[-1] = line[-2], line[1]
            for x in range(columns):
                fine[2 * x] = NEAR * line[x + 1] + FAR * line[x]
                fine[2 * x + 1] = NEAR * line[x + 1] + FAR * line[x + 2]
            for x in range(window.shape[1]):
                result[band, y, x] = start[band, y, x] + window[y, x] * fine[x]
    return result


@compiled
def _coarsened(images: np.ndarray, window: np.ndarray) -> np.ndarray:
    """The transpose of that interpolation, as a mean. So the preconditioner is symmetric."""
    rows, columns = (len(window) + 1) // 2, (window.shape[1] + 1) // 2
    coarse = np.zeros((len(images), rows, columns), np.float32)
    line, fine = np.empty(columns, np.float32), np.zeros(2 * columns + 2, np.float32)
    for band in range(len(images)):
        for y in range(len(window)):
            for x in range(window.shape[1]):
                fine[x + 1] = FAR * window[y, x] * images[band, y, x]
            fine[0], fine[-1] = fine[-2], fine[1]
            for x in range(columns):
                line[x] = NEAR * (fine[2 * x + 1] + fine[2 * x + 2]) + FAR * (
                    fine[2 * x] + fine[2 * x + 3]
                )
            near, far = coarse[band, y >> 1], coarse[band, wrap((y >> 1) + 2 * (y & 1) - 1, rows)]
            for x in range(columns):
                near[x] += NEAR * line[x]
            for x in range(columns):
                far[x] += FAR * line[x]
    return coarse
