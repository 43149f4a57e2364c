"""Sources in the form in which they are added to a patch, or taken out of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.patch import fourier, stamps
from psnakes_dist.detection.patch.likelihood import Likelihood, flux_error, snr_at
from psnakes_dist.detection.patch.optics import Optics


class Blob(NamedTuple):
    """A source as it is subtracted."""

    x: float
    y: float
    radius: float
    flux: float


def blob_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """The modes of the blobs' stamps."""
    image = np.zeros(optics.shape)
    for blob in blobs:
        stamps.paint(image, optics.stamp, *blob)
    return fourier.forward(image)


def band_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """What the blobs add to each band."""
    return blob_modes(blobs, optics) * optics.response()


def best_blob(likelihood: Likelihood, x: float, y: float, radius: float) -> Blob:
    """The blob at this place and size whose flux fits best."""
    return Blob(x, y, radius, snr_at(likelihood, x, y, radius) * flux_error(likelihood, radius))
