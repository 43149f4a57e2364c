"""From the modes of all the bands to one map of N⁻¹d, and the weight of each mode.

A source adds flux · stamp · rest_b · response_b to band b. So Σ_b rest_b response_b (N⁻¹d)_b is
all that the likelihood needs, and the search never sees how many bands there are.
"""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection import fourier, holes
from psnakes_dist.detection.cross_spectrum import Whitening, estimate_whitening
from psnakes_dist.detection.frame import Frame
from psnakes_dist.detection.optics import Optics
from psnakes_dist.detection.spectrum import estimate_spectrum
from psnakes_dist.detection.stamps import stamp_modes
from psnakes_dist.model.backgrounds import evaluate


class Weighting(NamedTuple):
    """The weighted map's modes, and what subtracting a stamp takes from each of them."""

    modes: np.ndarray
    weight: np.ndarray


def whitening_of(modes: np.ndarray, frame: Frame, optics: Optics) -> Whitening:
    """The noise model: given, or estimated from `modes`."""
    transfers, whitened = optics.transfers, np.zeros(0)
    if len(modes) > 1:
        return estimate_whitening(modes, frame, transfers)
    if (power := _given_power(frame, optics)) is None:
        power, whitened = estimate_spectrum(
            modes[0], frame, transfers.smoothing[0], transfers.passband[0]
        )
    return Whitening(
        np.sqrt(transfers.trust[0] / power)[None, None], whitened, transfers.passband[0], 0.0
    )


def weigh(modes: np.ndarray, whitening: Whitening, optics: Optics) -> Weighting:
    """The matched filter over bands, blind to each spectrum that is to be nulled."""
    mix, patch = whitening.mix, optics.patch

    def whitened(spectrum: tuple[float, ...]) -> np.ndarray:
        return np.einsum(
            "cbyx,byx->cyx", mix, optics.transfers.rest * np.reshape(spectrum, (-1, 1, 1))
        )

    if len(modes) == 1:
        signal = mix[0, 0] * optics.transfers.rest[0]
        return Weighting(modes[0] * (signal * mix[0, 0]), signal * signal)
    vectors = [whitened(spectrum) for spectrum in (*patch.nulled, patch.spectrum)]
    for done, vector in enumerate(vectors[:-1], 1):  # Gram-Schmidt, mode by mode
        length = np.maximum(np.sum(vector**2, axis=0), 1e-300)
        for later in vectors[done:]:
            later -= vector * (np.sum(vector * later, axis=0) / length)
    gain = np.einsum("cbyx,cyx->byx", mix, vectors[-1])
    return Weighting(np.sum(gain * modes, axis=0), np.sum(vectors[-1] ** 2, axis=0))


def overfitting(whitening: Whitening, weighting: Weighting, optics: Optics) -> float:
    """The factor by which the filter's true variance exceeds what it shows on its own patch.

    Fitting q coefficients to each mode lowers the variance that is seen by 1 − q, and raises the
    true one by about 1 + q.
    """
    if np.isscalar(whitening.coefficients):
        return 1.0
    shape = optics.patch.data.shape[1:]
    information = weighting.weight * stamp_modes(optics.stamp, optics.typical_radius, shape) ** 2
    share = float(np.average(np.minimum(whitening.coefficients, 0.5), weights=information))
    return (1 + share) / (1 - share)


def fill_holes(modes: np.ndarray, frame: Frame, optics: Optics) -> np.ndarray:
    """The modes of the bands, with their holes filled."""
    assert frame.holes is not None
    images, transfers = (
        [fourier.filtered(band, 1.0, frame.shape) for band in modes],
        optics.transfers,
    )
    power = _given_power(frame, optics)
    if power is not None and np.ptp(power) == 0:
        return fourier.forward(np.where(frame.holes, 0.0, images[0]))[None]
    images = [holes.smooth_fill(image, frame.holes) for image in images]
    if len(images) > 1:
        # One linear rule for all bands keeps what they share in step, so it still cancels.
        return np.array([fourier.forward(image) for image in images])
    if power is None:
        power = estimate_spectrum(
            fourier.forward(images[0]), frame, transfers.smoothing[0], transfers.passband[0]
        )[0]
    # Small scales that no source reaches would only slow the solver, so their power is floored.
    source = stamp_modes(optics.stamp, optics.radius.lower, frame.shape) * transfers.rest[0]
    information = source**2 * transfers.trust[0] / power
    floor = power[information > 0.1 * information.max()].min()
    return fourier.forward(
        holes.likeliest_fill(images[0], frame.holes, 1 / np.maximum(power, floor))
    )[None]


def _given_power(frame: Frame, optics: Optics) -> np.ndarray | None:
    if optics.patch.noise is None:
        return None
    return (
        evaluate(optics.patch.noise, fourier.frequencies(frame.shape)[2])
        * optics.transfers.smoothing[0] ** 2
    )
