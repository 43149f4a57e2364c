"""A quick fit of points to the peaks of a loud place, so that the noise is measured without them.

A group of sources is as loud as dust, and a search with that noise would find none of its members.
So the fit begins from the quietest level that the patch has, and gives back whatever does not stand
out of its own residual. That ends at the lowest noise which is consistent with the data.
"""

import math

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import Likelihood, flux_error, snr_at
from psnakes_dist.detection.likelihood.response import Response
from psnakes_dist.detection.noise.local_noise import LocalPower
from psnakes_dist.detection.observation.profiles import paint
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled

STANDS_OUT = 4.5  # S/N; lower would take noise out with the sources, and higher leaves faint groups
ROUNDS = 4  # of adding points; a group's faint members show once the bright ones are out


def trial_fit(
    weighted_modes: np.ndarray, response: Response, power: LocalPower
) -> tuple[np.ndarray, np.ndarray]:
    """The modes of the profiles of the points that stand out, and the map of ν without them.

    `weighted_modes` is the transform of the filter's N⁻¹d.
    """
    shape, radius, width = power.snr.shape, response.psf.typical_radius, response.peak_width
    points, left, snr = np.zeros((0, 3)), weighted_modes, power.snr
    floor = STANDS_OUT * math.sqrt(power.quiet)
    for turn in range(ROUNDS + ROUNDS // 2):
        if turn < ROUNDS:
            points = _with_summits(points, snr, power.valid, floor, 2 * width)
        else:
            rms = np.sqrt(power.of(snr).at(points[:, 0], points[:, 1]))
            points = points[points[:, 2] > STANDS_OUT * rms]
        likelihood = response.likelihood._replace(weighted=fourier.filtered(left, 1.0, shape))
        light = fourier.forward(_stepped(points, likelihood, radius, width))
        left = weighted_modes - response.weight * light
        snr = response.snr_map(left, radius)
        if not len(points):
            break
    return light, snr


@compiled
def _with_summits(
    points: np.ndarray, snr: np.ndarray, valid: np.ndarray, floor: float, apart: float
) -> np.ndarray:
    """The rows of (x, y, ν), and one with ν = 0 for each new highest pixel within `apart`."""
    (rows, columns), reach = snr.shape, int(apart + 0.5)
    result, count = np.zeros((len(points) + snr.size // 4, 3)), len(points)
    result[:count] = points
    for y in range(reach, rows - reach):
        for x in range(reach, columns - reach):
            new = snr[y, x] > floor and valid[y, x]
            for j in range(y - reach, y + reach + 1 if new else 0):
                for i in range(x - reach, x + reach + 1):
                    new &= snr[j, i] <= snr[y, x]
            for other in range(count if new else 0):
                new &= (result[other, 0] - x) ** 2 + (result[other, 1] - y) ** 2 > apart**2
            if new:
                result[count, 0], result[count, 1] = x, y
                count += 1
    return result[:count].copy()


@compiled
def _stepped(points: np.ndarray, left: Likelihood, radius: float, width: float) -> np.ndarray:
    """Move each point by most of a Newton step on the map that they have `left`, and paint them."""
    image, error, half = np.zeros(left.weighted.shape), flux_error(left, radius), width / 4
    for point in points:
        x, y = point[0], point[1]
        point[2] = max(point[2] + 0.8 * snr_at(left, x, y, radius), 0.0)
        for axis in range(2):
            dx, dy = half * (1 - axis), half * axis
            rise = snr_at(left, x + dx, y + dy, radius) - snr_at(left, x - dx, y - dy, radius)
            point[axis] += width * min(max(1.6 * rise / (point[2] + 1e-9), -0.4), 0.4)
        paint(image, left.profile, point[0], point[1], radius, point[2] * error)
    return image
