"""What is kept of the search of one patch."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.validation.population import LEVELS

# What one zone of a patch's core covers. Areas are in steradians.
COVERAGE = np.dtype(
    [
        ("searched", float),
        ("unsearched", float),  # has data, but too little to estimate the noise from
        ("gaussian", float),  # the part of `searched` that the source density is learnt on
        ("noise", float, (LEVELS,)),  # amplitude errors, in equal parts of that
        ("detectable", float, (LEVELS,)),
    ]
)


class PatchResult(NamedTuple):
    candidates: np.ndarray
    coverage: np.ndarray  # for each zone
    maps: np.ndarray | None  # S/N and amplitude error, if they were asked for
