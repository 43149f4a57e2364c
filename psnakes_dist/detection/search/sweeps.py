"""The 2-D search of a prefiltered patch: where snakes start, and which of their ends to fit."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.inputs import Method
from psnakes_dist.detection.search import snakes
from psnakes_dist.detection.search.prefilter import Heights

JUMP_WIDTHS = 3.0  # the default mean jump, in peak widths


class Start(NamedTuple):
    """Where a snake ended, and the S/N below which that is not worth a fit."""

    x: float
    y: float
    radius: float
    floor: float
    spectrum: tuple[float, ...] = ()  # of the filter that found it


def jump_search(heights: Heights, method: Method, rng: np.random.Generator) -> list[Start]:
    """The paper's search: jumping snakes from a jittered grid. Highest first."""
    size, width = heights.height.size, heights.peak_width
    count = method.snakes or method.snakes_per_beam * size / (2 * np.pi * width**2)
    # Rounded, so that the same map in other units gets the same snakes.
    spacing = float(f"{math.sqrt(size / count):.2g}")
    jump = JUMP_WIDTHS * width if method.jump_length is None else method.jump_length
    return _climb(heights, snakes.jittered_tails(heights.height, spacing, rng), jump)


def final_sweep(heights: Heights) -> list[Start]:
    """A snake from each highest pixel, without jumps, to miss nothing. Highest first."""
    return _climb(heights, snakes.summits(heights.height), 0.0)


def _climb(heights: Heights, tails: np.ndarray, jump: float) -> list[Start]:
    peaks = snakes.find_peaks(heights.height, tails, heights.peak_width, jump)
    column, row = ((peaks[:, :2] + 0.5).astype(int) % heights.height.shape[::-1]).T
    rungs = [heights.rungs[index] for index in heights.rung[row, column].tolist()]
    return [
        Start(x, y, rung.radius, rung.floor, rung.spectrum)
        for (x, y, above), rung in zip(peaks.tolist(), rungs, strict=True)
        # The snake has made up most of what the pixels lose.
        if above > 0.6 * rung.slack * rung.floor
    ]
