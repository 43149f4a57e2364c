"""The searches of one patch: one for each zone, and each set of bands, that its core has."""

from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.measure.measurements import MEASUREMENT
from psnakes_dist.detection.observation.inputs import SourceModel
from psnakes_dist.detection.observation.interpolation import bilinear
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.plan.observation import Observation
from psnakes_dist.plan.plan import Detector
from psnakes_dist.survey.patch.band_sets import members
from psnakes_dist.survey.patch.coverage import CoreCoverage, Part
from psnakes_dist.survey.patch.cutting import (
    CENTRE_COVERAGE,
    LEAST_SUPPORT,
    CutPatch,
    as_patch,
)
from psnakes_dist.survey.patch.site import Site


class Search(NamedTuple):
    """What the detector has found with one zone's priors, in one set of bands."""

    part: Part
    model: SourceModel
    findings: Findings | None  # None if there was too little data
    measured: np.ndarray  # the MEASUREMENT rows that have enough data under them


def search_patch(
    site: Site,
    observation: Observation,
    detectors: Sequence[Detector],
    cut: CutPatch,
    core: CoreCoverage,
    seed: int,
) -> Iterator[Search]:
    """One search at a time, since each holds its own maps.

    Args:
        detectors: One for each zone.
        cut: From `cut_patch`. It has data.
        core: Tells the parts that need a search.
    """
    layers = cut.layers
    assert layers is not None
    waiting, done = core.parts(), set[Part]()
    patch_of = cache(lambda bits: as_patch(site, observation, layers, members(bits), cut.spikes))
    while waiting := waiting - done:
        done.add(part := min(waiting, key=lambda part: (part.zone, -part.bands)))
        patch, used = patch_of(part.bands), members(part.bands)
        model, method = detectors[part.zone]
        rng = np.random.default_rng([seed, site.number, part.zone])
        findings, measured = detect_patch(patch, model, method, rng), np.zeros(0, MEASUREMENT)
        if findings is not None:
            measured = _with_data(findings.candidates, site, layers[1, used])
            # A part too small to have been sampled may still hold a source.
            owned = core.parts_at(*measured["middle"].T)
            waiting |= {own for own in owned if observation.can_search(members(own.bands))}
        yield Search(part, model, findings, measured)


def _with_data(measured: np.ndarray, site: Site, coverages: np.ndarray) -> np.ndarray:
    x, y = measured["x"], measured["y"]
    centre = bilinear(reduce(np.minimum, coverages), x, y)
    on_sky = site.plane.stretch(site.grid.to_offsets(x), site.grid.to_offsets(y)) > 0
    return measured[(centre > CENTRE_COVERAGE) & (measured["support"] > LEAST_SUPPORT) & on_sky]
