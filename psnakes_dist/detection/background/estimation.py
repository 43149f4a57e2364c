"""Measuring the background: its spectrum, its local level, and the map weighted by it."""

import numpy as np

from psnakes_dist.detection.background.contaminants import point_modes, subtract_contaminants
from psnakes_dist.detection.background.cross_spectrum import Whitening
from psnakes_dist.detection.background.interface import Background, Bands, Known
from psnakes_dist.detection.background.local_noise import (
    GAUSSIAN_EXCESS,
    LocalNoise,
    depth_from_data,
    depth_from_variance,
    local_noise,
    with_emission_marked,
)
from psnakes_dist.detection.background.weighting import (
    Weighting,
    fill_holes,
    overfitting,
    weigh,
    whitening_of,
)
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.blobs import band_modes
from psnakes_dist.detection.patch.fisher import tabulate_radii
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.likelihood import (
    Likelihood,
    information,
    peak_width,
    snr_map,
)
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.model.beams import gaussian_transfer

COARSE_WIDTHS = 3.0  # the blur, in peak widths, that leaves the scales where emission shows
FEWEST_BEAMS = 12  # of usable data, to estimate a spectrum from


def can_estimate(frame: Frame, optics: Optics) -> bool:
    """Whether the patch has data enough for what must be measured of its background."""
    if frame.noise is not None and frame.variance is None:
        return bool(frame.support.any())
    beam_area = 2 * np.pi * max(optics.smallest_sigma, 1.5) ** 2
    return bool(np.count_nonzero(frame.usable) >= FEWEST_BEAMS * beam_area) and not frame.blank


def estimate_background(frame: Frame, optics: Optics, known: Known) -> Background:
    """Take out the known sources, fill the holes, and measure what is left."""
    modes, mix = frame.modes, None
    if known.blobs:
        modes = modes - band_modes(known.blobs, optics)
    if frame.holes is not None:
        modes, mix = fill_holes(modes, frame, optics, known.bands)
    points = known.contaminants
    if frame.contamination.places and not points:
        mix = whitening_of(modes, frame, optics).mix if mix is None else mix
        points = subtract_contaminants(modes, mix, frame, optics, known).contaminants
    whitening = whitening_of(
        modes - point_modes(points, optics) if points else modes, frame, optics
    )
    if points or (frame.contamination.sought and known.blobs):
        modes, points = subtract_contaminants(modes, whitening.mix, frame, optics, known)

    weighting = weigh(modes, whitening.mix, optics)
    table = tabulate_radii(
        weighting.weight, frame.shape, optics.stamp, optics.area, optics.table_range
    )
    likelihood = Likelihood(
        fourier.filtered(weighting.modes, 1.0, frame.shape), optics.stamp, table, 1.0
    )
    width = peak_width(information(likelihood, optics.typical_radius))
    noise, snr = _local_noise(frame, optics, whitening, weighting, likelihood, width, known.spent)
    return Background(
        likelihood=likelihood,
        weight=weighting.weight,
        peak_width=width,
        variance=noise.variance,
        rms=noise.rms,
        gaussian=noise.excess <= GAUSSIAN_EXCESS,
        without=known.blobs,
        contaminants=points,
        bands=Bands(modes, whitening.mix),
        _weighted_modes=weighting.modes,
        _snr_maps={} if snr is None else {optics.typical_radius: snr},
    )


def _local_noise(
    frame: Frame,
    optics: Optics,
    whitening: Whitening,
    weighting: Weighting,
    likelihood: Likelihood,
    width: float,
    spent: float,
) -> tuple[LocalNoise, np.ndarray | None]:
    if frame.variance is not None:
        depth: np.ndarray | None = depth_from_variance(frame.variance, frame, width)
    elif frame.noise is None:
        depth = depth_from_data(whitening.whitened, whitening.passband, frame)
    else:
        return LocalNoise.even(1.0, frame.shape), None
    snr = snr_map(weighting.modes, likelihood, optics.typical_radius)
    noise = local_noise(
        snr, depth, frame, width, overfitting(whitening, weighting, frame, optics, spent)
    )
    if depth is not None and frame.variance is None:
        blur = gaussian_transfer((COARSE_WIDTHS * width) ** 2, fourier.frequencies(frame.shape)[2])
        coarse = snr_map(weighting.modes * blur, likelihood, optics.typical_radius)
        noise = with_emission_marked(noise, coarse, frame, width)
    return noise, snr
