"""From the modes of all the bands to one map of N⁻¹d, and the weight of each mode.

A source adds flux · stamp · rest_b · response_b to band b. So Σ_b rest_b response_b (N⁻¹d)_b is
all that the likelihood needs, and the search never sees how many bands there are.
"""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.background import holes
from psnakes_dist.detection.background.cross_spectrum import (
    Whitening,
    estimate_whitening,
    precision_of,
)
from psnakes_dist.detection.background.interface import Bands
from psnakes_dist.detection.background.spectrum import estimate_spectrum
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import stamp_modes
from psnakes_dist.model.backgrounds import WhiteBackground, evaluate


class Weighting(NamedTuple):
    """The weighted map's modes, and what subtracting a stamp takes from each of them."""

    modes: np.ndarray
    weight: np.ndarray


def whitening_of(modes: np.ndarray, frame: Frame, optics: Optics) -> Whitening:
    """The noise model: given, or estimated from `modes`."""
    transfers = optics.transfers
    if len(modes) > 1:
        return estimate_whitening(modes, frame, transfers)
    trust, passband = transfers.trust[0], transfers.passband[0]
    if (power := _given_power(frame, optics)) is not None:
        return Whitening(np.sqrt(trust / power)[None, None], np.zeros(0), passband, 0.0)
    power, whitened, coefficients = estimate_spectrum(modes[0], frame, transfers)
    return Whitening(np.sqrt(trust / power)[None, None], whitened, passband, coefficients)


def weigh(modes: np.ndarray, mix: np.ndarray, optics: Optics) -> Weighting:
    """The matched filter over bands, blind to each spectrum that is to be nulled."""

    def whitened(spectrum: tuple[float, ...]) -> np.ndarray:
        return np.einsum("cbyx,byx->cyx", mix, optics.response(spectrum))

    if len(modes) == 1:
        signal = mix[0, 0] * optics.response()[0]
        return Weighting(modes[0] * (signal * mix[0, 0]), signal * signal)
    vectors = [whitened(spectrum) for spectrum in (*optics.nulled, optics.spectrum)]
    for done, vector in enumerate(vectors[:-1], 1):  # Gram-Schmidt, mode by mode
        length = np.maximum(np.sum(vector**2, axis=0), 1e-300)
        for later in vectors[done:]:
            later -= vector * (np.sum(vector * later, axis=0) / length)
    gain = np.einsum("cbyx,cyx->byx", mix, vectors[-1])
    return Weighting(np.sum(gain * modes, axis=0), np.sum(vectors[-1] ** 2, axis=0))


def overfitting(
    whitening: Whitening, weighting: Weighting, frame: Frame, optics: Optics, spent: float
) -> float:
    """The factor by which the filter's true variance exceeds what it shows on its own patch.

    Subtracting sources took `spent` of the filtered map's independent samples. And fitting q
    coefficients to each mode lowers the variance that is seen by 1 − q, and raises the true one
    by about 1 + q.
    """
    if not spent and np.isscalar(whitening.coefficients):
        return 1.0
    information = (
        weighting.weight * stamp_modes(optics.stamp, optics.typical_radius, frame.shape) ** 2
    )
    total = information.sum()
    samples = 2 * frame.usable_share * total**2 / np.einsum("ij,ij", information, information)
    q = (
        0.0
        if np.isscalar(whitening.coefficients)
        else np.sum(np.minimum(whitening.coefficients, 0.5) * information) / total
    )
    return float((1 + q) / (1 - q) / (1 - min(spent / samples, 0.5)))


def fill_holes(modes: np.ndarray, frame: Frame, optics: Optics, earlier: Bands | None) -> Bands:
    """The bands with their holes filled, starting from an `earlier` filling."""
    assert frame.holes is not None
    power = _given_power(frame, optics)
    if power is not None and np.ptp(power) == 0:
        if modes is not frame.modes:  # whose holes are zero already
            modes = fourier.forward(fourier.filtered(modes[0], 1.0, frame.shape), ~frame.holes)[None]
        return Bands(modes, whitening_of(modes, frame, optics).mix)
    images = np.array([fourier.filtered(band, 1.0, frame.shape) for band in modes])
    if earlier is None:
        images = np.array([holes.smooth_fill(image, frame.holes) for image in images])
        mix = whitening_of(fourier.forward_all(images), frame, optics).mix
    else:
        for image, band in zip(images, earlier.modes, strict=True):
            np.copyto(image, fourier.filtered(band, 1.0, frame.shape), where=frame.holes)
        mix = earlier.mix
    filled = holes.likeliest_fill(images, frame.holes, _tame_precision(mix, optics))
    return Bands(fourier.forward_all(filled), mix)


def _tame_precision(mix: np.ndarray, optics: Optics) -> np.ndarray:
    """N⁻¹, levelled off on the small scales that no source reaches, which would slow the solver."""
    transfers, shape = optics.transfers, optics.shape
    precision = precision_of(mix)
    own = np.einsum("aayx->ayx", precision)
    information = (
        own * (transfers.rest * stamp_modes(optics.stamp, optics.radius.lower, shape)) ** 2
    )
    useful = information >= 0.1 * information.max(axis=(1, 2), keepdims=True)
    ceiling = np.maximum((own * useful).max(axis=(1, 2), keepdims=True), 1e-300)
    precision *= 1 / np.maximum((own / ceiling).max(axis=0), 1)
    own += (1 - transfers.trust) * (ceiling - own)  # a view of the diagonal
    return precision


def _given_power(frame: Frame, optics: Optics) -> np.ndarray | None:
    if frame.noise is None:
        return None
    if isinstance(frame.noise, WhiteBackground) and optics.beam is None:
        return np.array(frame.noise.rms**2.0)
    return (
        evaluate(frame.noise, fourier.frequencies(frame.shape)[2])
        * optics.transfers.smoothing[0] ** 2
    )
