"""Measuring the background: its spectrum, its local level, and the map weighted by it."""

from functools import cache, cached_property, partial

import numpy as np

from psnakes_dist.detection.background.contaminants import subtract_contaminants, without_points
from psnakes_dist.detection.background.filling import fill_holes
from psnakes_dist.detection.background.interface import Background, Known
from psnakes_dist.detection.background.local_noise import (
    GAUSSIAN_EXCESS,
    LocalNoise,
    depth_from_data,
    depth_from_variance,
    even_noise,
    local_noise,
    with_emission_marked,
)
from psnakes_dist.detection.background.noise_model import NoiseModel
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.blobs import blob_modes
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.likelihood import (
    Likelihood,
    information,
    peak_width,
    snr_map,
)
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import ROUND_WINDOW, stamp_modes

COARSE_WIDTHS = 3.0  # the blur, in peak widths, that leaves the scales where emission shows
DEAFENING = 300.0  # S/N; a spectrum that was estimated with such a source may have missed stripes
FEWEST_BEAMS = 12  # of usable data, to estimate a spectrum from


def can_estimate(frame: Frame, optics: Optics) -> bool:
    """Whether the patch has data enough for what must be measured of its background."""
    if frame.noise is not None and frame.variance is None:
        return bool(frame.support.any())
    beam_area = 2 * np.pi * max(optics.smallest_sigma, 1.5) ** 2
    return bool(np.count_nonzero(frame.usable) >= FEWEST_BEAMS * beam_area) and not frame.blank


def estimate_background(
    frame: Frame, optics: Optics, known: Known, rough: bool = False
) -> Background:
    """Take out the known sources, fill the holes, and measure what is left.

    `rough` is as in `Method`.
    """
    modes, earlier, filling = frame.modes, known.earlier, np.zeros(0)
    model, points = (earlier.noise_model, earlier.contaminants) if earlier else (None, ())
    light = None
    if known.blobs:
        light = blob_modes(known.blobs, optics)
        modes = modes - light * optics.response()
    if frame.holes is not None:
        start = earlier if known.unexplained < 1 else None
        modes, filling, model = fill_holes(modes, frame, optics, start, rough)
    if frame.contamination.places and not points:
        first = model or NoiseModel(modes, frame, optics, first_look=True)
        rest, points = subtract_contaminants(
            modes, first.fitter, frame, optics, known, roughly=True
        )
        model = None if points else first
    else:
        rest = without_points(modes, points, optics) if points else modes
    view = _View(rest, model, optics) if model and known.loudest < DEAFENING else None
    if view is None or not (frame.noise is not None or view.model.suits(view.snr)):
        view = _View(rest, NoiseModel(rest, frame, optics), optics)
    if points or (frame.contamination.sought and known.blobs):
        modes, points = subtract_contaminants(modes, view.model.fitter, frame, optics, known)
        view = _View(modes, view.model, optics)

    measured = frame.variance is not None or frame.noise is None
    noise = _local_noise(view, frame, known) if measured else LocalNoise.even(1.0, frame.shape)
    return Background(
        likelihood=view.likelihood,
        weight=view.model.weight,
        peak_width=view.peak_width,
        variance=noise.variance,
        rms=noise.rms,
        gaussian=noise.excess <= GAUSSIAN_EXCESS,
        information=cache(partial(information, view.likelihood)),
        without=known.blobs,
        contaminants=points,
        bands=modes,
        filling=filling,
        noise_model=view.model,
        _pattern=noise.pattern,
        _light=light,
        _weighted_modes=view.weighted,
        _snr_maps={optics.typical_radius: view.snr} if measured else {},
    )


class _View:
    """The bands' `modes`, as one model of the noise weighs them."""

    def __init__(self, modes: np.ndarray, model: NoiseModel, optics: Optics):
        self.modes, self.model, self.radius = modes, model, optics.typical_radius
        self.weighted = model.weighted(modes)
        image = fourier.filtered(self.weighted, 1.0, optics.shape)
        self.likelihood = Likelihood(image, optics.stamp, model.table, 1.0)
        self.peak_width = peak_width(information(self.likelihood, self.radius))

    @cached_property
    def snr(self) -> np.ndarray:
        return snr_map(self.weighted, self.likelihood, self.radius)


def _local_noise(view: _View, frame: Frame, known: Known) -> LocalNoise:
    model, width, earlier = view.model, view.peak_width, known.earlier
    inflation = model.overfitting(known.spent)
    if earlier and earlier.noise_model is model and earlier.is_even:  # even with the sources in it
        return even_noise(view.snr, frame, width, inflation)
    if frame.variance is None:
        depth = depth_from_data(model.whitened(view.modes), model.whitening.passband, frame)
    else:
        depth = depth_from_variance(frame.variance, frame, width)
    noise = local_noise(view.snr, depth, frame, width, inflation)
    if depth is None or frame.variance is not None:
        return noise
    blur = stamp_modes(ROUND_WINDOW, COARSE_WIDTHS * width, frame.shape)
    coarse = snr_map(view.weighted * blur, view.likelihood, view.radius)
    return with_emission_marked(noise, coarse, frame, width)
