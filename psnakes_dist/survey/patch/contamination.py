"""Where the point sources are that must not be taken for clusters."""

import numpy as np

from psnakes_dist.detection.observation.inputs import Patch
from psnakes_dist.detection.scene.spatial_index import SpatialIndex
from psnakes_dist.model.beams import FWHM_PER_SIGMA

APART = 0.7  # FWHM of the sharpest beam; closer entries are one source


def distinct(places: np.ndarray, patch: Patch) -> tuple[tuple[float, float], ...]:
    """The first of each group of places that lie together, within the patch."""
    kept, size = SpatialIndex[tuple[float, float]](), patch.data.shape[-1]
    reach = APART * FWHM_PER_SIGMA * max(min(beam.sigma for beam in patch.beams), 1.0)
    for x, y in places[((places >= 0) & (places <= size - 1)).all(axis=1)].tolist():
        if not kept.covers(x, y):
            kept.add((x, y), x, y, reach)
    return tuple(kept)
