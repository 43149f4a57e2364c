"""Everything but the sources: its spectrum, its local level, and the map weighted by it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection import fourier, holes, stamps
from psnakes_dist.detection.fisher import tabulate_radii
from psnakes_dist.detection.frame import Frame
from psnakes_dist.detection.likelihood import Likelihood, flux_error, information, peak_width
from psnakes_dist.detection.local_noise import (
    LocalNoise,
    depth_from_data,
    depth_from_variance,
    local_noise,
)
from psnakes_dist.detection.optics import Optics
from psnakes_dist.detection.spectrum import estimate_spectrum
from psnakes_dist.model.backgrounds import evaluate
from psnakes_dist.model.beams import gaussian_transfer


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


def fit_background(frame: Frame, optics: Optics, blobs: Iterable[Blob]) -> Background:
    """Take out the known sources, fill the holes, and measure what is left."""
    patch, transfers, shape = optics.patch, optics.transfers, frame.image.shape
    modes = frame.modes - _source_modes(blobs, optics, shape)
    power = whitened = None
    if patch.noise is not None:
        power = evaluate(patch.noise, fourier.frequencies(shape)[2]) * transfers.smoothing**2
    if frame.holes is not None:
        modes = _fill_holes(modes, power, frame, optics)
    if power is None:
        power, whitened = estimate_spectrum(modes, frame, transfers)

    gain = transfers.rest * transfers.trust / power
    weight = gain * transfers.rest
    table = tabulate_radii(weight, shape, optics.stamp, optics.area, optics.radius_range)
    likelihood = Likelihood(fourier.filtered(modes, gain, shape), optics.stamp, table, 1.0)
    width = peak_width(information(likelihood, optics.typical_radius))

    if patch.variance is not None:
        depth: np.ndarray | None = depth_from_variance(patch.variance[0], frame, width)
    elif whitened is not None:
        depth = depth_from_data(whitened, transfers.passband, frame)
    else:
        even = np.broadcast_to(1.0, shape)
        return Background(likelihood, weight, LocalNoise(even, even), width)
    snr = snr_map(modes * gain, likelihood, optics.typical_radius)
    return Background(likelihood, weight, local_noise(snr, depth, frame, width), width)


def stamp_modes(stamp: stamps.Stamp, radius: float, shape: tuple[int, ...]) -> np.ndarray:
    """The Fourier transform of a stamp at the origin."""
    eta_y, eta_x, _ = fourier.frequencies(shape)
    variances = (stamp.base + stamp.growth * radius**2)[:, None]
    return (gaussian_transfer(variances, eta_y.T).T * stamp.shares) @ gaussian_transfer(
        variances, eta_x
    )


def snr_map(weighted_modes: np.ndarray, likelihood: Likelihood, radius: float) -> np.ndarray:
    """The matched filter: ν at every pixel, for sources of one radius."""
    shape = likelihood.weighted.shape
    gain = stamp_modes(likelihood.stamp, radius, shape) * flux_error(likelihood, radius)
    return fourier.filtered(weighted_modes, gain, shape)


def _source_modes(
    blobs: Iterable[Blob], optics: Optics, shape: tuple[int, ...]
) -> np.ndarray | float:
    image = np.zeros(shape)
    for blob in blobs:
        stamps.paint(image, optics.stamp, *blob)
    return fourier.forward(image) * optics.transfers.rest if image.any() else 0.0


def _fill_holes(
    modes: np.ndarray, power: np.ndarray | None, frame: Frame, optics: Optics
) -> np.ndarray:
    assert frame.holes is not None
    image = fourier.filtered(modes, 1.0, frame.image.shape)
    if power is not None and np.ptp(power) == 0:
        return fourier.forward(np.where(frame.holes, 0.0, image))
    image = holes.smooth_fill(image, frame.holes)
    if power is None:
        power = estimate_spectrum(fourier.forward(image), frame, optics.transfers)[0]
    # Small scales that no source reaches would only slow the solver, so their power is floored.
    source = stamp_modes(optics.stamp, optics.radius.lower, image.shape) * optics.transfers.rest
    information_density = source**2 * optics.transfers.trust / power
    floor = power[information_density > 0.1 * information_density.max()].min()
    return fourier.forward(holes.likeliest_fill(image, frame.holes, 1 / np.maximum(power, floor)))
