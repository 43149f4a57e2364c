"""A patch's holes, filled as its own noise makes likeliest."""

import numpy as np

from psnakes_dist.detection.background import holes
from psnakes_dist.detection.background.cross_spectrum import precision_of
from psnakes_dist.detection.background.interface import Background
from psnakes_dist.detection.background.noise_model import NoiseModel, given_power
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import stamp_modes


def fill_holes(
    modes: np.ndarray, frame: Frame, optics: Optics, earlier: Background | None
) -> tuple[np.ndarray, NoiseModel]:
    """The modes, filled on from an `earlier` filling; and the noise that they were filled for."""
    assert frame.holes is not None
    power = given_power(frame, optics)
    if power is not None and np.ptp(power) == 0:
        if modes is not frame.modes:  # whose holes are zero already
            modes = fourier.forward(fourier.filtered(modes[0], 1.0, frame.shape), ~frame.holes)[
                None
            ]
        return modes, NoiseModel(modes, frame, optics)
    images = np.array([fourier.filtered(band, 1.0, frame.shape) for band in modes])
    if earlier is None:
        images = np.array([holes.smooth_fill(image, frame.holes) for image in images])
        noise = NoiseModel(fourier.forward_all(images), frame, optics)
    else:
        for image, band in zip(images, earlier.bands, strict=True):
            np.copyto(image, fourier.filtered(band, 1.0, frame.shape), where=frame.holes)
        noise = earlier.noise_model
    filled = holes.likeliest_fill(images, frame.holes, _tame_precision(noise.mix, optics))
    return fourier.forward_all(filled), noise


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
