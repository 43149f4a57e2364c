"""Elliptical Gaussians of unit flux on a periodic map: painting them, and sums over them.

A `spread` is the covariance (xx, xy, yy). Each row of such a Gaussian is a 1-D one whose centre
moves with y, so the sums are made in sheared coordinates, where it is separable.
"""

import math

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean

SUPPORT = 6.5  # standard deviations; fourth derivatives reach farther than a profile
Spread = tuple[float, float, float]


@compiled
def _row(x: float, y: float, spread: Spread, row: int) -> tuple[int, int, float, float, float]:
    """Its first column and length; the offset and the value there; and the ratio to the next."""
    xx, xy, yy = spread
    dy, variance = row - y, xx - xy * xy / yy
    centre = x + dy * xy / yy
    reach = math.sqrt(max(SUPPORT**2 - dy * dy / yy, 0.0) * variance)
    start = math.ceil(centre - reach)
    offset = start - centre
    value = math.exp(-0.5 * (offset * offset / variance + dy * dy / yy))
    value /= 2 * math.pi * math.sqrt(variance * yy)
    count = math.floor(centre + reach) + 1 - start
    return start, count, offset, value, math.exp(-(offset + 0.5) / variance)


@compiled
def paint_ellipse(image: np.ndarray, x: float, y: float, spread: Spread, flux: float) -> None:
    """Add a Gaussian with this flux to a periodic image. `spread` is its (xx, xy, yy)."""
    xx, xy, yy = spread
    reach, shrink = SUPPORT * math.sqrt(yy), math.exp(-1 / (xx - xy * xy / yy))
    for row in range(math.ceil(y - reach), math.floor(y + reach) + 1):
        start, count, _, value, ratio = _row(x, y, spread, row)
        for column in range(start, start + count):
            image[row % image.shape[0], column % image.shape[1]] += flux * value
            value *= ratio
            ratio *= shrink


@compiled
def add_modes(
    modes: np.ndarray, columns: int, x: float, y: float, spread: Spread, flux: float
) -> None:
    """Add the Gaussian's transform, without the aliases that painting it would give."""
    (xx, xy, yy), rows, step = spread, len(modes), 2 * math.pi / columns
    phases, shrink = np.empty(modes.shape[1], np.complex128), math.exp(-xx * step * step)
    for column in range(len(phases)):
        phases[column] = complex(math.cos(column * step * x), -math.sin(column * step * x))
    for row in range(rows):
        k_y = 2 * math.pi * (row if 2 * row < rows else row - rows) / rows
        left = SUPPORT**2 - (yy - xy * xy / xx) * k_y * k_y
        if left > 0:
            centre, reach = -xy / xx * k_y / step, math.sqrt(left / xx) / step
            start = max(math.ceil(centre - reach), 0)
            offset = (start - centre) * step
            value = flux * math.exp((left - SUPPORT**2 - xx * offset * offset) / 2)
            ratio = math.exp(-xx * step * (offset + step / 2))
            turn = complex(math.cos(k_y * y), -math.sin(k_y * y))
            stop = min(math.floor(centre + reach) + 1, len(phases))
            line, along = modes[row, start:stop], phases[start:stop]
            for at in range(stop - start):
                line[at] += complex(turn.real * value, turn.imag * value) * along[at]
                value *= ratio
                ratio *= shrink


@compiled_lean
def _hermite(powers: np.ndarray, variance: float) -> None:
    """Turn sums of tⁿ g(t), for n up to 4, into derivatives by the centre of the Gaussian g."""
    powers[4] = (powers[4] - 6 * variance * powers[2] + 3 * variance**2 * powers[0]) / variance**4
    powers[3] = (powers[3] - 3 * variance * powers[1]) / variance**3
    powers[2] = (powers[2] - variance * powers[0]) / variance**2
    powers[1] /= variance


@compiled
def derivatives(image: np.ndarray, x: float, y: float, spread: Spread) -> np.ndarray:
    """[a, b] is ∂ᵃ/∂xᵃ ∂ᵇ/∂yᵇ of Σ Gaussian · image, for a + b up to 4."""
    xx, xy, yy = spread
    variance, reach, columns = xx - xy * xy / yy, SUPPORT * math.sqrt(yy), image.shape[1]
    sums, shrink = np.zeros((5, 5)), math.exp(-1 / variance)
    for row in range(math.ceil(y - reach), math.floor(y + reach) + 1):
        start, count, t, value, ratio = _row(x, y, spread, row)
        line, column = image[row % image.shape[0]], start % columns
        m0 = m1 = m2 = m3 = m4 = 0.0
        for _ in range(count):
            term, square = value * line[column], t * t
            m0, m1, m2 = m0 + term, m1 + term * t, m2 + term * square
            m3, m4 = m3 + term * square * t, m4 + term * square * square
            t, value, ratio = t + 1, value * ratio, ratio * shrink
            column = column + 1 if column + 1 < columns else 0
        power = 1.0
        for b in range(5):
            for a, moment in enumerate((m0, m1, m2, m3, m4)):
                sums[a, b] += moment * power
            power *= row - y
    for a in range(5):
        _hermite(sums[a], yy)
    by_y = sums.T.copy()
    for b in range(5):
        _hermite(by_y[b], variance)
    # Moving the centre along y also moves each row along x.
    for b in range(5):
        for a in range(5):
            sums[a, b], factor = 0.0, 1.0
            for moved in range(b + 1 if a + b < 5 else 0):
                sums[a, b] += factor * by_y[b - moved, a + moved]
                factor *= -xy / yy * (b - moved) / (moved + 1)
    return sums
