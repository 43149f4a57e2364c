"""PowellSnakes on one patch, from its pixels to its candidates."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection import fourier
from psnakes_dist.detection.background import Known, blob_modes, snr_map
from psnakes_dist.detection.finder import Finder
from psnakes_dist.detection.frame import Frame, frame_of
from psnakes_dist.detection.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.likelihood import flux_error, information
from psnakes_dist.detection.measurements import measure_all
from psnakes_dist.detection.optics import Optics, optics_of
from psnakes_dist.detection.residual import Residual

MAX_PASSES, MAX_SWEEPS = 6, 9
HIDES_OTHERS = 6.0  # S/N; once a brighter source is subtracted, the sweep is made again
# The background is measured again if newly subtracted sources held this share of its variance,
# or if a source has moved this many standard errors' worth of light into a hole.
STALE_SPECTRUM, STALE_HOLES = 0.02, 0.1
FEWEST_BEAMS = 12  # of usable data, to estimate a spectrum from


class Findings(NamedTuple):
    """The candidates of one patch as MEASUREMENT rows, and the map without the sources."""

    candidates: np.ndarray
    finder: Finder

    @property
    def residual(self) -> Residual:
        return self.finder.residual

    def filtered_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """The S/N at each pixel, sources included, and the amplitude's error."""
        residual, radius = self.residual, self.residual.optics.typical_radius
        sources = blob_modes([source.blob for source in self.finder.accepted], residual.optics)
        modes = fourier.forward(residual.likelihood.weighted) + sources * residual.background.weight
        rms = np.sqrt(residual.background.noise.variance)
        nisnr = information(residual.likelihood, radius).nisnr
        return snr_map(modes, residual.likelihood, radius) / rms, rms / nisnr


def detect_patch(
    patch: Patch,
    model: SourceModel,
    method: Method,
    rng: np.random.Generator,
    measured: bool = True,
) -> Findings | None:
    """Find the sources in a patch. Returns None if it has too little data to search."""
    frame, optics = frame_of(patch), optics_of(patch, model)
    if not _searchable(frame, optics):
        return None
    finder = Finder(frame, optics, method, Known())  # the noise spectrum
    starts = finder.search(rng)  # prefilter, and the 2-D search with jumps
    finder.take(starts)  # 4-D refinement, validation and subtraction, brightest first
    passes, settled = 1, False
    for _ in range(MAX_SWEEPS):
        if not settled and _background_is_stale(finder):  # the spectrum again, without the sources
            earlier, finder = finder, Finder(frame, optics, method, finder.known())
            passes += 1
            settled = passes == MAX_PASSES or (passes > 2 and _same_noise(earlier, finder))
        highest = finder.take(finder.search(rng, final=True))  # the final sweep
        if highest < HIDES_OTHERS and (settled or not _background_is_stale(finder)):
            break
    return Findings(measure_all(finder) if measured else np.zeros(0), finder)


def _background_is_stale(finder: Finder) -> bool:
    estimated = finder.residual.optics.patch.noise is None
    return finder.change_at_holes > STALE_HOLES or (
        estimated and finder.unexplained_share() > STALE_SPECTRUM
    )


def _same_noise(*finders: Finder) -> bool:
    """In a crowded patch, marginal sources come and go for ever without moving the noise."""
    radius = finders[0].residual.optics.typical_radius
    first, second = (
        flux_error(finder.residual.likelihood, radius)
        * np.median(finder.residual.background.noise.variance[::8, ::8]) ** 0.5
        for finder in finders
    )
    return bool(
        abs(first / second - 1) < STALE_SPECTRUM and finders[-1].change_at_holes < 5 * STALE_HOLES
    )


def _searchable(frame: Frame, optics: Optics) -> bool:
    if optics.patch.noise is not None and optics.patch.variance is None:
        return bool(frame.support.any())
    beam_area = 2 * np.pi * max(optics.sigma(optics.radius.lower), 1.5) ** 2
    enough = np.count_nonzero(frame.usable) >= FEWEST_BEAMS * beam_area
    return bool(enough and all(np.ptp(band[frame.usable]) > 0 for band in optics.patch.data))
