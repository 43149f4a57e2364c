"""What is kept of the search of one patch."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.measure.beam_probes import PROBE
from psnakes_dist.detection.validation.lumps import USUAL_LUMPS
from psnakes_dist.detection.validation.population import LEVELS

PROBES = 16  # of each band
SAMPLES = 48  # of each patch

# What one zone of a patch's core covers. Areas are in steradians.
COVERAGE = np.dtype(
    [
        ("searched", float),
        ("unsearched", float),  # has data, but too little to estimate the noise from
        ("counted", float),  # the part of `searched` that sources are counted on
        ("noise", float, (LEVELS,)),  # amplitude errors, in equal parts of that
        ("detectable", float, (LEVELS,)),
        ("rough", float),  # the part of `searched` that is clearly not Gaussian
        ("lump_beams", float, USUAL_LUMPS.shape),  # as in `Exposure`
        ("scatter", float, (3,)),  # a `Scatter`
        ("dips", float),
    ]
)
# A PROBE on the sky. Its S/N is 0 in a place that none has taken.
SKY_PROBE = np.dtype([("ra", float), ("dec", float), *PROBE.descr[2:]])
# A place in the searched sky, and the area that it stands for. The other fields are as in
# CANDIDATE. The noise is infinite where no source would be reported.
SAMPLE = np.dtype(
    [
        (name, float)
        for name in ("ra", "dec", "area", "zone", "bands", "noise", "terrain", "lump_weight")
    ]
)


class PatchResult(NamedTuple):
    candidates: np.ndarray
    coverage: np.ndarray  # for each zone
    spikes: int  # in the core
    probes: np.ndarray  # (band, PROBES)
    samples: np.ndarray  # none before format 3
    maps: np.ndarray | None = None  # S/N and amplitude error, if they were asked for
