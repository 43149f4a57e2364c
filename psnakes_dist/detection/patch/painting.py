"""The images and the modes of blobs, to be added to a patch or taken out of it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from psnakes_dist.detection.patch import profiles
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.ellipses import SUPPORT, add_modes, paint_ellipse
from psnakes_dist.detection.patch.likelihood import Likelihood, best_flux
from psnakes_dist.detection.patch.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.lanes import LANES, load, store

UNALIASED = 1.15  # variance; a wider Gaussian's aliases are under 0.04% where modes have weight
FEW = 16  # Gaussians; one transform is quicker than a sum of more


def blob_modes(blobs: Sequence[Blob], psf: PSF) -> np.ndarray:
    """The modes of the blobs' profiles."""
    return fourier.forward(_painted(blobs, psf))


def quick_modes(blobs: Sequence[Blob], psf: PSF) -> np.ndarray:
    """The same but for their aliases. A few round ones are summed without a transform."""
    profile = psf.profile
    if not (0 < len(blobs) * len(profile.shares) <= FEW and all(blob.is_round for blob in blobs)):
        return blob_modes(blobs, psf)
    x, y, radius, flux = np.array(blobs)[:, :4].T[..., None]
    variances = profile.base + profile.growth * radius**2
    if variances.min() < UNALIASED:
        return blob_modes(blobs, psf)
    down, across = (
        _shifted_transfers(place.repeat(len(profile.shares)), variances.ravel(), etas.ravel())
        for place, etas in zip((y, x), fourier.frequencies(psf.shape), strict=False)
    )
    return down * (flux * profile.shares).ravel() @ across.T


def first_band_image(blobs: Sequence[Blob], psf: PSF) -> np.ndarray:
    """What they add to it."""
    image = _painted(blobs, psf)
    if blobs and not psf.transfers.is_all_gaussian:
        image = fourier.convolved(image, psf.rest[0])
    return np.multiply(image, psf.spectrum[0], out=image)


def _painted(blobs: Sequence[Blob], psf: PSF) -> np.ndarray:
    image, profile = np.zeros(psf.shape), psf.profile
    for blob in blobs:
        if blob.is_round:
            profiles.paint(image, profile, *blob[:4])
        else:
            paint_ellipse(image, blob.x, blob.y, blob.spread(profile.base), blob.flux)
    return image


def unit_modes(blob: Blob, psf: PSF) -> np.ndarray:
    """Of one blob of unit flux, in single precision. Only a narrow one takes a transform."""
    profile, (rows, columns) = psf.profile, psf.shape
    variances = profile.base + profile.growth * blob.radius**2
    if variances.min() - math.hypot(blob.plus, blob.cross) < UNALIASED:
        return blob_modes([blob._replace(flux=1.0)], psf).astype(np.complex64)
    if blob.is_round:
        eta_y, eta_x, _ = fourier.frequencies(psf.shape)
        down = _shifted_transfers(np.full(len(variances), blob.y), variances, eta_y.ravel())
        across = _shifted_transfers(np.full(len(variances), blob.x), variances, eta_x.ravel())
        return _outer_sum((down * profile.shares).astype("c8"), across.T.astype("c8", order="C"))
    modes = np.zeros((rows, columns // 2 + 1), np.complex64)
    add_modes(modes, columns, blob.x, blob.y, blob.spread(profile.base), 1.0)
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


def band_modes(blobs: Sequence[Blob], psf: PSF) -> np.ndarray:
    """What the blobs add to each band."""
    return blob_modes(blobs, psf) * psf.response()


def best_blob(likelihood: Likelihood, x: float, y: float, radius: float) -> Blob:
    """The blob at this place and size whose flux fits best."""
    return Blob(x, y, radius, best_flux(likelihood, x, y, radius))
