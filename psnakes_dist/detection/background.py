"""Everything but the sources: its spectrum, its local level, and the map weighted by it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection import fourier, stamps
from psnakes_dist.detection.contaminants import subtract_contaminants
from psnakes_dist.detection.cross_spectrum import Whitening
from psnakes_dist.detection.fisher import tabulate_radii
from psnakes_dist.detection.frame import Frame
from psnakes_dist.detection.likelihood import Likelihood, flux_error, information, peak_width
from psnakes_dist.detection.local_noise import (
    LocalNoise,
    depth_from_data,
    depth_from_variance,
    local_noise,
    with_emission_marked,
)
from psnakes_dist.detection.optics import Optics
from psnakes_dist.detection.weighting import Weighting, fill_holes, overfitting, weigh, whitening_of
from psnakes_dist.model.beams import gaussian_transfer

COARSE_WIDTHS = 3.0  # the blur, in peak widths, that leaves the scales where emission shows


class Blob(NamedTuple):
    """A source as it is subtracted."""

    x: float
    y: float
    radius: float
    flux: float


@dataclass(frozen=True)
class Background:
    """The noise model of one pass. `likelihood` holds N⁻¹ times the data less the sources."""

    likelihood: Likelihood
    weight: np.ndarray  # of each mode of a stamp: what subtracting one takes from the map
    noise: LocalNoise
    peak_width: float
    mix: np.ndarray  # whitens the bands
    modes: np.ndarray  # of the bands, without `known` and the contaminants, holes filled
    known: Sequence[Blob]
    contaminants: np.ndarray  # (x, y, S/N)
    weighted_modes: np.ndarray
    snr: np.ndarray | None  # the filtered map at the typical radius, if it was needed


class Known(NamedTuple):
    """What an earlier pass leaves for the next."""

    blobs: Sequence[Blob] = ()
    spent: float = 0.0  # the noise that subtracting them takes along, in independent samples
    filled: tuple[np.ndarray, np.ndarray] | None = None  # its modes and mix, if those still serve


def fit_background(frame: Frame, optics: Optics, earlier: Known) -> Background:
    """Take out the known sources, fill the holes, and measure what is left."""
    known = earlier.blobs
    modes, contaminants = frame.modes, np.zeros((0, 3))
    if known:
        modes = modes - band_modes(known, optics)
    if frame.holes is not None:
        modes = fill_holes(modes, frame, optics, earlier.filled)
    whitening = whitening_of(modes, frame, optics)
    if len(optics.patch.contaminants):
        cleaned, contaminants = subtract_contaminants(modes, whitening.mix, optics)
        if len(contaminants):
            whitening = whitening_of(cleaned, frame, optics)
            modes, contaminants = subtract_contaminants(modes, whitening.mix, optics)

    weighting = weigh(modes, whitening, optics)
    table = tabulate_radii(
        weighting.weight, frame.shape, optics.stamp, optics.area, optics.radius_range
    )
    likelihood = Likelihood(
        fourier.filtered(weighting.modes, 1.0, frame.shape), optics.stamp, table, 1.0
    )
    width = peak_width(information(likelihood, optics.typical_radius))
    noise, snr = _local_noise(frame, optics, whitening, weighting, likelihood, earlier.spent)
    return Background(
        likelihood,
        weighting.weight,
        noise,
        width,
        whitening.mix,
        modes,
        known,
        contaminants,
        weighting.modes,
        snr,
    )


def snr_map(weighted_modes: np.ndarray, likelihood: Likelihood, radius: float) -> np.ndarray:
    """The matched filter: ν at every pixel, for sources of one radius."""
    shape = likelihood.weighted.shape
    gain = stamps.stamp_modes(likelihood.stamp, radius, shape, flux_error(likelihood, radius))
    return fourier.filtered(weighted_modes, gain, shape)


def blob_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """The modes of the blobs' stamps."""
    image = np.zeros(optics.patch.data.shape[1:])
    for blob in blobs:
        stamps.paint(image, optics.stamp, *blob)
    return fourier.forward(image)


def band_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """What the blobs add to each band."""
    return blob_modes(blobs, optics) * (
        optics.transfers.rest * np.reshape(optics.patch.spectrum, (-1, 1, 1))
    )


def _local_noise(
    frame: Frame,
    optics: Optics,
    whitening: Whitening,
    weighting: Weighting,
    likelihood: Likelihood,
    spent: float,
) -> tuple[LocalNoise, np.ndarray | None]:
    width = peak_width(information(likelihood, optics.typical_radius))
    if optics.patch.variance is not None:
        depth: np.ndarray | None = depth_from_variance(optics.patch.variance, frame, width)
    elif optics.patch.noise is None:
        depth = depth_from_data(whitening.whitened, whitening.passband, frame)
    else:
        return LocalNoise.even(1.0, frame.shape), None
    snr = snr_map(weighting.modes, likelihood, optics.typical_radius)
    noise = local_noise(
        snr, depth, frame, width, overfitting(whitening, weighting, frame, optics, spent)
    )
    if depth is not None and optics.patch.variance is None:
        blur = gaussian_transfer((COARSE_WIDTHS * width) ** 2, fourier.frequencies(frame.shape)[2])
        coarse = snr_map(weighting.modes * blur, likelihood, optics.typical_radius)
        noise = with_emission_marked(noise, coarse, frame, width)
    return noise, snr
