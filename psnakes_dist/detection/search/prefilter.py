"""The matched prefilter, on a ladder of radii where the size prior is wide."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import Likelihood, information
from psnakes_dist.model.prior_table import PriorTable

# The spacing of the rungs, in errors of ln R at unit S/N. Half-way between two, a source keeps
# 1 − (0.75/2)²/2 = 93% of its S/N.
RUNG_SPACING = 0.75
BETWEEN_PIXELS = 0.5  # how far the nearest pixel may lie from a peak, on each axis


class Rung(NamedTuple):
    """A prefilter's radius and spectrum, and the S/N below which its peaks cannot matter."""

    radius: float
    floor: float
    slack: float  # the share of its S/N that a peak may lose at the nearest pixel
    kept_floor: float  # the same for candidates that are kept, though not accepted
    spectrum: tuple[float, ...] = ()  # as in `Component`
    is_sought: bool = True  # if not, it finds contaminants


class Heights(NamedTuple):
    """How far the local S/N rises above the floor at each pixel, and at which of the rungs."""

    height: np.ndarray
    rung: np.ndarray
    rungs: list[Rung]
    lowest: np.ndarray  # the local S/N itself, at the rung that is sought where it is least
    peak_width: float  # of the narrowest source


def ladder(
    likelihood: Likelihood, prior: PriorTable, lowest_snr: Callable[[float], float], keep_snr: float
) -> list[Rung]:
    """Radii that cover the prior evenly in the Fisher metric.

    Peaks can be accepted from the `lowest_snr` of their radius, and are kept from `keep_snr`.
    """
    marks, spacing = ([prior.lower] * 3, 0.0) if prior.fixed else _marks(likelihood, prior)
    kept = 1 - (spacing / 2) ** 2 / 2
    rungs = []
    for rung in range(len(marks) // 2):
        floor = min(map(lowest_snr, set(marks[2 * rung : 2 * rung + 3])))
        radius = marks[2 * rung + 1]
        known = information(likelihood, radius)
        slack = min(BETWEEN_PIXELS**2 * (known.xx + known.yy) / 2, 0.4)
        rungs.append(Rung(radius, kept * floor, slack, kept * keep_snr))
    return rungs


def _marks(likelihood: Likelihood, prior: PriorTable) -> tuple[list[float], float]:
    """The prior's ends, the rungs and the places half-way between them; and the rungs' spacing."""
    radii = np.geomspace(prior.lower, prior.upper, 9)
    speed = np.sqrt([information(likelihood, radius).size for radius in radii])
    way = np.r_[0, np.cumsum((speed[1:] + speed[:-1]) / 2 * np.diff(np.log(radii)))]
    count = max(math.ceil(way[-1] / RUNG_SPACING), 1)
    marks = np.exp(np.interp(np.linspace(0, way[-1], 2 * count + 1), way, np.log(radii)))
    return marks.tolist(), float(way[-1]) / count


def for_kept_peaks(rungs: list[Rung]) -> list[Rung]:
    """The rungs with floors low enough for every peak that is to be reported."""
    return [rung._replace(floor=min(rung.floor, rung.kept_floor)) for rung in rungs]


def prefilter(
    local_snr: Callable[[Rung], np.ndarray], rungs: list[Rung], peak_width: float
) -> Heights:
    """The best of the matched filters: at each pixel, the largest ν − floor over the rungs.

    Args:
        local_snr: Gives the (y, x) map of ν, for a rung.
        rungs: From `ladder`. Each floor is lowered by what a peak loses between pixels.
        peak_width: Of the narrowest source, in pixels.
    """
    lowest = local_snr(rungs[0])
    height, best = lowest - (1 - rungs[0].slack) * rungs[0].floor, np.zeros(lowest.shape, np.int16)
    for index, rung in enumerate(rungs[1:], 1):
        snr = local_snr(rung)
        best[(above := snr - (1 - rung.slack) * rung.floor) > height] = index
        height = np.maximum(height, above)
        lowest = np.minimum(lowest, snr) if rung.is_sought else lowest
    return Heights(height, best, rungs, lowest, peak_width)
