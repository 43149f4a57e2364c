"""The stamps of a patch's candidates: turned to the north, levelled, and rounded to bytes."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.interpolation import between, corners, linear_at
from psnakes_dist.kernels.compiled import compiled, compiled_lean
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.store.results import BLANK, STAMP_SIDE
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE

LEVELS = 50  # on each side of zero; the eye tells no more apart, and more would not compress
OWN_SHARE = 0.3  # of its amplitude; with more among the rejected, a candidate is one of them


class Images(NamedTuple):
    """A patch in its first band. NaN where something is not known."""

    data: np.ndarray  # with `level` taken out
    coverage: np.ndarray
    level: float
    snr: np.ndarray
    noise: np.ndarray
    model: np.ndarray  # of the sources that the search accepted
    rejected: np.ndarray  # and of its other candidates
    searched: np.ndarray  # the coverage of the best covered band


@compiled
def cut_stamps(
    images: Images, places: np.ndarray, to_patch: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's `images` of its stamp, and (`step` or `snr_step`, row).

    `places` is (x or y, row), and `to_patch` is d(x, y) / d(east, north) for a stamp's pixel.
    """
    count, half, last = len(amplitudes), STAMP_SIDE // 2, len(images.data) - 1
    result, steps = np.empty((count, 3, STAMP_SIDE, STAMP_SIDE), np.int8), np.empty((2, count))
    layers = np.empty((3, STAMP_SIDE, STAMP_SIDE))
    model, residual, snr = layers[0], layers[1], layers[2]
    for row in range(count):
        middle = linear_at(images.rejected, places[0, row], places[1, row])
        is_rejected = abs(middle) > OWN_SHARE * amplitudes[row]
        for j in range(STAMP_SIDE):
            for i in range(STAMP_SIDE):
                x, y = _place(places, to_patch, row, half - i, half - j)
                around = corners(images.data.shape, x, y)
                model[j, i] = between(images.model, around)
                if is_rejected:
                    model[j, i] += between(images.rejected, around)
                residual[j, i] = snr[j, i] = math.nan
                if min(x, y) >= 0 and max(x, y) <= last:
                    if between(images.coverage, around) > VALID_COVERAGE:
                        residual[j, i] = between(images.data, around) - model[j, i]
                    if between(images.searched, around) > VALID_COVERAGE:
                        snr[j, i] = between(images.snr, around)
        _level(residual)
        steps[0, row], steps[1, row] = _round(layers, result[row])
    return result, steps


@compiled
def cut_band(
    data: np.ndarray, coverage: np.ndarray, places: np.ndarray, to_patch: np.ndarray
) -> np.ndarray:
    """(row, y, x): the same for one band's map, with each stamp scaled to its own range."""
    result, half = np.empty((len(to_patch), STAMP_SIDE, STAMP_SIDE), np.int8), STAMP_SIDE // 2
    stamp, last = np.empty((STAMP_SIDE, STAMP_SIDE)), len(data) - 1
    for row in range(len(to_patch)):
        for j in range(STAMP_SIDE):
            for i in range(STAMP_SIDE):
                x, y = _place(places, to_patch, row, half - i, half - j)
                around = corners(data.shape, x, y)
                has = (
                    min(x, y) >= 0
                    and max(x, y) <= last
                    and between(coverage, around) > VALID_COVERAGE
                )
                stamp[j, i] = between(data, around) if has else math.nan
        _level(stamp)
        step = np.nanmax(np.abs(stamp)) / LEVELS
        for j in range(STAMP_SIDE):
            for i in range(STAMP_SIDE):
                result[row, j, i] = (
                    np.rint(stamp[j, i] / step) if abs(stamp[j, i]) / step >= 0 else BLANK
                )
    return result


@compiled_lean
def _place(
    places: np.ndarray, to_patch: np.ndarray, row: int, east: int, north: int
) -> tuple[float, float]:
    x = places[0, row] + to_patch[row, 0, 0] * east + to_patch[row, 0, 1] * north
    return x, places[1, row] + to_patch[row, 1, 0] * east + to_patch[row, 1, 1] * north


@compiled
def _level(stamp: np.ndarray) -> None:
    """Take out the plane that fits best: large scales would otherwise fill the colour scale."""
    normal, sums, plane = np.zeros((3, 3)), np.zeros(3), np.zeros(3)
    for j in range(STAMP_SIDE):
        count = first = second = total = moment = 0.0  # along the row
        for i in range(STAMP_SIDE):
            value = stamp[j, i]
            if not math.isnan(value):
                count, first, second = count + 1, first + i, second + i * i
                total, moment = total + value, moment + i * value
        for a, own in enumerate((1, j)):
            sums[a] += own * total
            normal[a, 0] += own * count
            normal[a, 1] += own * j * count
            normal[a, 2] = normal[2, a] = normal[a, 2] + own * first
        sums[2] += moment
        normal[2, 2] += second
    covariance = inverse(normal, 1e-9)
    for a in range(3):
        for b in range(3):
            plane[a] += covariance[a, b] * sums[b]
    for j in range(STAMP_SIDE):
        for i in range(STAMP_SIDE):
            stamp[j, i] -= plane[0] + plane[1] * j + plane[2] * i


@compiled
def _round(layers: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Fill `counts`. Returns the step of the model and the residual, and that of the S/N."""
    largest = highest = 0.0
    for j in range(STAMP_SIDE):
        for i in range(STAMP_SIDE):
            model, residual, snr = layers[0, j, i], layers[1, j, i], abs(layers[2, j, i])
            for size in (abs(model), abs(residual), abs(model + residual)):
                largest = size if size > largest else largest
            highest = snr if snr > highest else highest
    step = largest / LEVELS if largest else math.nan
    snr_step = highest / LEVELS if highest else math.nan
    for layer, own in enumerate((step, step, snr_step)):
        for j in range(STAMP_SIDE):
            for i in range(STAMP_SIDE):
                value = np.rint(layers[layer, j, i] / own)
                counts[layer, j, i] = BLANK if math.isnan(value) else value
    return step, snr_step
