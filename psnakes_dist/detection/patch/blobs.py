"""Sources in the form in which they are added to a patch, or taken out of it."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.patch import fourier, stamps
from psnakes_dist.detection.patch.ellipses import SUPPORT, Spread, add_modes, paint_ellipse
from psnakes_dist.detection.patch.lanes import LANES, load, store
from psnakes_dist.detection.patch.likelihood import Likelihood, best_flux
from psnakes_dist.detection.patch.optics import Optics

UNALIASED = 1.15  # variance; a wider Gaussian's aliases are under 0.04% where modes have weight
FEW = 16  # Gaussians; one transform is quicker than a sum of more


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
    return fourier.forward(_painted(blobs, optics))


def quick_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """The same but for their aliases. A few round ones are summed without a transform."""
    stamp = optics.stamp
    if not (0 < len(blobs) * len(stamp.shares) <= FEW and all(blob.is_round for blob in blobs)):
        return blob_modes(blobs, optics)
    x, y, radius, flux = np.array(blobs)[:, :4].T[..., None]
    variances = stamp.base + stamp.growth * radius**2
    if variances.min() < UNALIASED:
        return blob_modes(blobs, optics)
    down, across = (
        _shifted_transfers(place.repeat(len(stamp.shares)), variances.ravel(), etas.ravel())
        for place, etas in zip((y, x), fourier.frequencies(optics.shape), strict=False)
    )
    return down * (flux * stamp.shares).ravel() @ across.T


def first_band_image(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """What they add to it."""
    image = _painted(blobs, optics)
    if blobs and not optics.transfers.is_all_core:
        image = fourier.convolved(image, optics.rest[0])
    return np.multiply(image, optics.spectrum[0], out=image)


def _painted(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    image, stamp = np.zeros(optics.shape), optics.stamp
    for blob in blobs:
        if blob.is_round:
            stamps.paint(image, stamp, *blob[:4])
        else:
            paint_ellipse(image, blob.x, blob.y, blob.spread(stamp.base), blob.flux)
    return image


def unit_modes(blob: Blob, optics: Optics) -> np.ndarray:
    """Of one blob of unit flux, in single precision. Only a narrow one takes a transform."""
    stamp, (rows, columns) = optics.stamp, optics.shape
    variances = stamp.base + stamp.growth * blob.radius**2
    if variances.min() - math.hypot(blob.plus, blob.cross) < UNALIASED:
        return blob_modes([blob._replace(flux=1.0)], optics).astype(np.complex64)
    if blob.is_round:
        eta_y, eta_x, _ = fourier.frequencies(optics.shape)
        down = _shifted_transfers(np.full(len(variances), blob.y), variances, eta_y.ravel())
        across = _shifted_transfers(np.full(len(variances), blob.x), variances, eta_x.ravel())
        return _outer_sum((down * stamp.shares).astype("c8"), across.T.astype("c8", order="C"))
    modes = np.zeros((rows, columns // 2 + 1), np.complex64)
    add_modes(modes, columns, blob.x, blob.y, blob.spread(stamp.base), 1.0)
    return modes


@compiled
def _shifted_transfers(places: np.ndarray, variances: np.ndarray, etas: np.ndarray) -> np.ndarray:
    """(frequency, Gaussian): their transforms along one axis. `etas` are as numpy orders them."""
    result, step = np.zeros((len(etas), len(places)), np.complex128), 2 * math.pi * abs(etas[1])
    size = round(2 * math.pi / step)
    for part, variance in enumerate(variances):
        # Each is the one before times a running ratio. Smaller numbers would be slow to multiply.
        value, shrink = 1.0 + 0j, math.exp(-variance * step**2)
        ratio = cmath.exp(complex(-variance * step**2 / 2, -step * places[part]))
        for at in range(min(int(SUPPORT / (step * math.sqrt(variance))), size // 2) + 1):
            result[at, part] = value
            if at and etas[-1] < 0:
                result[size - at, part] = value.conjugate()
            value, ratio = value * ratio, ratio * shrink
    return result


@compiled
def _outer_sum(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Their matrix product. Most rows of a wide Gaussian are 0."""
    result = np.zeros((len(down), across.shape[1]), np.complex64)
    whole = across.shape[1] // LANES * LANES
    for y in range(len(down)):
        for part, factor in enumerate(down[y]):
            if factor != 0:
                for x in range(0, whole, LANES):
                    store(result, (y, x), load(result, (y, x)) + load(across, (part, x)) * factor)
                for x in range(whole, across.shape[1]):
                    result[y, x] += factor * across[part, x]
    return result


def band_modes(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    """What the blobs add to each band."""
    return blob_modes(blobs, optics) * optics.response()


def best_blob(likelihood: Likelihood, x: float, y: float, radius: float) -> Blob:
    """The blob at this place and size whose flux fits best."""
    return Blob(x, y, radius, best_flux(likelihood, x, y, radius))
