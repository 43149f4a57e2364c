"""The beam that a run's bright sources show."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.sky.stated_beam import StatedBeam

SOURCE_SCATTER = 0.015  # in size; with it no one source, which may be resolved, decides the fit
OUTLIER, UNLIKE = 3.0, 2.0  # in standard errors: one size's departure, and the scatter of all


class BeamFit(NamedTuple):
    ratio: float  # of the FWHM that the sources show, over the one given
    error: float
    sources: int
    flux_share: float  # of their true flux, that point sources get under the given beam
    alike: bool  # if not, many are resolved, and the error is the spread of their sizes


def fit_beam(probes: np.ndarray, stated: StatedBeam) -> BeamFit | None:
    """The weighted mean of the sources' sizes, over those that agree with the weighted median.

    The weights are 1 / (error² + SOURCE_SCATTER²). A size s is then turned into the ratio of FWHM
    without the pixel window: √(1 + (s² − 1) (in_map / given)²).

    Args:
        probes: SKY_PROBE records, whose `size` is a ratio to that of a point in the map.
        stated: The beam that the run was given.
    """
    if not (len(probes) and stated["resolved"]):
        return None
    probes = np.sort(probes, order="size")
    weights = 1 / (probes["size_err"] ** 2 + SOURCE_SCATTER**2)
    median = probes["size"][np.searchsorted(np.cumsum(weights), weights.sum() / 2)]
    pulls = np.abs(probes["size"] - median) * np.sqrt(weights)
    scatter = max(1.48 * float(np.median(pulls)), 1.0)
    weights = weights * (pulls < OUTLIER * scatter)
    size, share = (
        float(np.average(probes[name], weights=weights)) for name in ("size", "flux_share")
    )
    # The pixel window is no part of the beam that was given.
    given, in_map = stated["given"], stated["in_map"]
    ratio = math.sqrt(max(1 + (size**2 - 1) * (in_map / given) ** 2, 0.01))
    sources, alike = int(np.count_nonzero(weights)), scatter < UNLIKE
    error = scatter / math.sqrt(weights.sum() / (1 if alike else sources))
    return BeamFit(ratio, error * size / ratio * (in_map / given) ** 2, sources, share, alike)
