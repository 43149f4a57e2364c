"""A patch made ready for Fourier transforms, and the pixels that noise is measured on."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from psnakes_dist.detection import fourier
from psnakes_dist.detection.inputs import Patch

RIM = 2  # pixels around a hole whose noise is not typical


@dataclass(frozen=True)
class Frame:
    """One band, with zeros in its holes and a taper on its edges."""

    image: np.ndarray
    modes: np.ndarray
    holes: np.ndarray | None
    support: np.ndarray  # the taper, and 0 in the holes
    usable: np.ndarray  # untapered, and clear of the holes


def frame_of(patch: Patch) -> Frame:
    (data,), (valid,) = patch.data, patch.valid
    taper = np.outer(*(_cosine_edges(size, patch.taper) for size in data.shape))
    usable, holes = taper > 0.97, None
    if not valid.all():
        holes = ~valid
        usable &= ~ndimage.maximum_filter(holes, 2 * RIM + 1)
    # A given spectrum speaks for the mean too, unless a taper would spread it over other modes.
    keep_mean = patch.noise is not None and patch.taper == 0
    level = 0.0 if keep_mean or not valid.any() else data[valid].mean(dtype=float)
    image = np.where(valid, data - np.float64(level), 0.0) * taper
    return Frame(image, fourier.forward(image), holes, taper * valid, usable)


def _cosine_edges(size: int, width: int) -> np.ndarray:
    from_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / max(width, 0.5), 1)) ** 2
