"""A patch's holes, filled as its own noise makes likeliest."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.noise import inpainting_values
from psnakes_dist.detection.noise.interface import Noise
from psnakes_dist.detection.noise.noise_model import NoiseModel, given_power
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.profiles import profile_modes
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier, triangles


class Filled(NamedTuple):
    modes: np.ndarray
    values: np.ndarray  # (band, pixel of the holes)
    noise: NoiseModel  # that they were filled for


def inpaint(modes: np.ndarray, apodised: ApodisedPatch, psf: PSF, earlier: Noise | None) -> Filled:
    """On from the inpainting of an `earlier` pass, if there is one."""
    assert apodised.holes is not None
    power = given_power(apodised, psf)
    if power is not None and np.ptp(power) == 0:
        if modes is not apodised.modes:  # whose holes are zero already
            image = fourier.filtered(modes[0], 1.0, apodised.shape)
            modes = fourier.forward(image, ~apodised.holes)[None]
        return Filled(modes, np.zeros(0), NoiseModel(modes, apodised, psf))
    images, at = fourier.images_of(modes, apodised.shape), np.flatnonzero(apodised.holes)
    for band, image in enumerate(images):
        if earlier is None:
            image[:] = inpainting_values.smooth_fill(image, apodised.holes)
        else:
            image.put(at, earlier.inpainted[band])
    modes = fourier.forward_all(images)
    noise = earlier.model if earlier else NoiseModel(modes, apodised, psf)
    filled = inpainting_values.likeliest_fill(
        images, apodised.holes, _tame_precision(noise.precision, psf), modes
    )
    modes = modes if filled is images else fourier.forward_all(filled)
    return Filled(modes, inpainting_values.values_at(filled, at), noise)


def _tame_precision(precision: np.ndarray, psf: PSF) -> np.ndarray:
    """N⁻¹, levelled off on the small scales that no source reaches, which would slow the solver."""
    profile = profile_modes(psf.profile, psf.radius.lower, psf.shape)
    diagonal = triangles.planes(len(psf.rest)).diagonal()
    ceilings, excess = [], np.ones(profile.shape)
    for plane, rest in zip(diagonal, psf.rest, strict=True):
        own = precision[plane]
        information = own * (rest * profile) ** 2
        ceilings.append(max((own * (information >= 0.1 * information.max())).max(), 1e-300))
        np.maximum(excess, own / ceilings[-1], out=excess)
    tame = precision * (1 / excess)
    for plane, trust, ceiling in zip(diagonal, psf.transfers.trust, ceilings, strict=True):
        tame[plane] += (1 - trust) * (ceiling - tame[plane])
    return tame
