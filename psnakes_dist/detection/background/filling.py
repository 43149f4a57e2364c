"""A patch's holes, filled as its own noise makes likeliest."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.background import holes
from psnakes_dist.detection.background.interface import Background
from psnakes_dist.detection.background.noise_model import NoiseModel, given_power
from psnakes_dist.detection.patch import fourier, triangles
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import stamp_modes


class Filled(NamedTuple):
    modes: np.ndarray
    values: np.ndarray  # (band, pixel of the holes)
    noise: NoiseModel  # that they were filled for


def fill_holes(
    modes: np.ndarray, frame: Frame, optics: Optics, earlier: Background | None, rough: bool
) -> Filled:
    """On from the filling of an `earlier` background, if there is one."""
    assert frame.holes is not None
    power = given_power(frame, optics)
    if power is not None and np.ptp(power) == 0:
        if modes is not frame.modes:  # whose holes are zero already
            image = fourier.filtered(modes[0], 1.0, frame.shape)
            modes = fourier.forward(image, ~frame.holes)[None]
        return Filled(modes, np.zeros(0), NoiseModel(modes, frame, optics))
    images, at = fourier.images_of(modes, frame.shape), np.flatnonzero(frame.holes)
    for band, image in enumerate(images):
        if earlier is None:
            image[:] = holes.smooth_fill(image, frame.holes)
        else:
            image.put(at, earlier.filling[band])
    modes = fourier.forward_all(images)
    first_look = bool(frame.contamination.places)
    noise = earlier.noise_model if earlier else NoiseModel(modes, frame, optics, first_look)
    rough = rough or (first_look and earlier is None)  # as its model is
    filled = holes.likeliest_fill(
        images, frame.holes, _tame_precision(noise.precision, optics), modes, rough
    )
    modes = modes if filled is images else fourier.forward_all(filled)
    return Filled(modes, holes.values_at(filled, at), noise)


def _tame_precision(precision: np.ndarray, optics: Optics) -> np.ndarray:
    """N⁻¹, levelled off on the small scales that no source reaches, which would slow the solver."""
    stamp = stamp_modes(optics.stamp, optics.radius.lower, optics.shape)
    diagonal = triangles.planes(len(optics.rest)).diagonal()
    ceilings, excess = [], np.ones(stamp.shape)
    for plane, rest in zip(diagonal, optics.rest, strict=True):
        own = precision[plane]
        information = own * (rest * stamp) ** 2
        ceilings.append(max((own * (information >= 0.1 * information.max())).max(), 1e-300))
        np.maximum(excess, own / ceilings[-1], out=excess)
    tame = precision * (1 / excess)
    for plane, trust, ceiling in zip(diagonal, optics.transfers.trust, ceilings, strict=True):
        tame[plane] += (1 - trust) * (ceiling - tame[plane])
    return tame
