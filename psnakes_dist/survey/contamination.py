"""Where the point sources are that must not be taken for clusters."""

from dataclasses import replace

import numpy as np

from psnakes_dist.detection.fitting.roster import Roster
from psnakes_dist.detection.patch.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.model.beams import FWHM_PER_SIGMA

APART = 0.7  # FWHM of the sharpest beam; closer entries are one source


def own_point_sources(patch: Patch, sign: float, rng: np.random.Generator) -> np.ndarray:
    """(x, y) of the bright spots that a point-source search finds in each band, surest first."""
    found: list[tuple[float, ...]] = []
    for band in range(len(patch.data)):
        if len(patch.data) == 1 and sign > 0:
            break  # in one band, nothing tells a bright point from a small cluster
        one = slice(band, band + 1)
        variance = (
            patch.variance[one]
            if patch.variance is not None and np.ptp(patch.variance[one])
            else None
        )
        alone = Patch(
            sign * patch.data[one], patch.valid[one], taper=patch.taper, beams=patch.beams[one]
        )
        alone = replace(
            alone, smoothings=patch.smoothings[one], noise=patch.noise, variance=variance
        )
        if findings := detect_patch(alone, SourceModel(), Method(), rng):
            found += findings.places()
    return np.reshape(sorted(found), (-1, 3))[:, 1:]


def distinct(places: np.ndarray, patch: Patch) -> tuple[tuple[float, float], ...]:
    """The first of each group of places that lie together, within the patch."""
    kept, size = Roster[tuple[float, float]](), patch.data.shape[-1]
    reach = APART * FWHM_PER_SIGMA * max(min(beam.sigma for beam in patch.beams), 1.0)
    for x, y in places[((places >= 0) & (places <= size - 1)).all(axis=1)].tolist():
        if not kept.covers(x, y):
            kept.add((x, y), x, y, reach)
    return tuple(kept)
