"""Sources in the form in which they are added to a patch, or taken out of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.patch import fourier, stamps
from psnakes_dist.detection.patch.ellipses import Spread, add_modes, paint_ellipse
from psnakes_dist.detection.patch.likelihood import Likelihood, best_flux
from psnakes_dist.detection.patch.optics import Optics

UNALIASED = 1.15  # variance; a wider Gaussian's aliases are under 0.04% where modes have weight


class Blob(NamedTuple):
    """A source as it is subtracted."""

    x: float
    y: float
    radius: float
    flux: float
    # An ellipse has the variances radius² ± plus along x and y, and the covariance cross.
    plus: float = 0.0
    cross: float = 0.0

    @property
    def is_round(self) -> bool:
        return not (self.plus or self.cross)

    def spread(self, base: float) -> Spread:
        """Of a Gaussian stamp with this `base`."""
        mean = base + self.radius**2
        return mean + self.plus, self.cross, mean - self.plus

    def area(self, base: float) -> float:
        """That stamp's flux over its peak."""
        xx, xy, yy = self.spread(base)
        return 2 * math.pi * math.sqrt(xx * yy - xy * xy)


def blob_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """The modes of the blobs' stamps."""
    image, stamp = np.zeros(optics.shape), optics.stamp
    for blob in blobs:
        if blob.is_round:
            stamps.paint(image, stamp, *blob[:4])
        else:
            paint_ellipse(image, blob.x, blob.y, blob.spread(stamp.base), blob.flux)
    return fourier.forward(image)


def unit_modes(blob: Blob, optics: Optics) -> np.ndarray:
    """Of one blob of unit flux, in single precision. Only a narrow one takes a transform."""
    stamp, (rows, columns) = optics.stamp, optics.shape
    variances = (stamp.base + stamp.growth * blob.radius**2).tolist()
    if min(variances) - math.hypot(blob.plus, blob.cross) < UNALIASED:
        return blob_modes([blob._replace(flux=1.0)], optics).astype(np.complex64)
    modes = np.zeros((rows, columns // 2 + 1), np.complex64)
    for share, mean in zip(stamp.shares.tolist(), variances, strict=True):
        spread = mean + blob.plus, blob.cross, mean - blob.plus
        add_modes(modes, columns, blob.x, blob.y, spread, share)
    return modes


def band_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """What the blobs add to each band."""
    return blob_modes(blobs, optics) * optics.response()


def best_blob(likelihood: Likelihood, x: float, y: float, radius: float) -> Blob:
    """The blob at this place and size whose flux fits best."""
    return Blob(x, y, radius, best_flux(likelihood, x, y, radius))
