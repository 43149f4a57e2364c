"""Giving every source in a patch the one PSF that the detector fits.

Where the beam's covariance exceeds the patch's by Δ, the modes are multiplied by exp(2π² ηᵀΔη). Δ
changes from place to place, so that is a series in the operator L d = −Δᵢⱼ ∂ᵢ∂ⱼd / 2, which keeps
each source's flux. A lopsided beam is turned into its even part. Neither loses information, since
the noise is measured afterwards.
"""

import math

import numpy as np

from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import Beam

NODES = 17  # along each side of a patch, between which Δ is interpolated
MATCHED = 3.6  # wavenumber times sigma; modes beyond it have no signal, and are left as they are
MARGIN = 8.0  # sigmas, which keep the wrapped edges of a patch from its data
ACCURACY = 1e-3  # of a source's peak, at which the series ends
FAINT = 0.01  # a mode that the beam passes less of is not made even


def matched(
    image: np.ndarray, valid: np.ndarray, beam: Beam, excess: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """A square patch, as if it had the even part of `beam` all over.

    Args:
        excess: Δ in pixels², as (NODES, NODES, 2, 2), from the first pixel to the last.
        gain: That multiplies the result, at the same places.
    """
    size, sigma = len(image), beam.narrowest
    side = fourier.fast_size(size + 2 * math.ceil(MARGIN * sigma))
    pad = ((side - size) // 2, side - size - (side - size) // 2)
    inner = (slice(pad[0], pad[0] + size),) * 2
    eta_y, eta_x, eta = fourier.frequencies((side, side))
    term = np.pad(_filled(image, valid), pad, "symmetric")
    # The weights fall smoothly to 0, so that each pixel's change comes from its neighbours alone.
    window = np.sin(np.pi / 2 * np.clip((0.5 - eta) / 0.1, 0, 1)) ** 2
    window /= 1 + (2 * np.pi * eta * sigma / MATCHED) ** 12
    change = np.zeros_like(term)
    if np.iscomplexobj(modes := beam.modes(eta_y, eta_x)):
        to_even = -1j * modes.imag * modes.conj() / (np.abs(modes) ** 2 + FAINT**2)
        change = np.fft.irfft2(np.fft.rfft2(term) * to_even * window, term.shape)
        term = term + change
    places = (np.arange(side) - pad[0]) * (NODES - 1) / (size - 1)
    hats = np.array([np.interp(places, np.arange(NODES), own) for own in np.eye(NODES)])
    parts = hats.T @ np.array([excess[..., 0, 0], excess[..., 0, 1], excess[..., 1, 1]]) @ hats
    gains = (
        2 * np.pi**2 * window * np.array(np.broadcast_arrays(eta_x**2, 2 * eta_x * eta_y, eta_y**2))
    )
    # The nth term of a Gaussian's peak is (Δ / σ²)ⁿ, at most.
    ratio = min(np.abs(np.linalg.eigvalsh(excess)).max() / sigma**2, 0.5)
    for order in range(1, math.ceil(math.log(ACCURACY, ratio)) if ratio > ACCURACY else 0):
        curvatures = fourier.images_of(fourier.forward(term) * gains, term.shape)
        change += (term := np.sum(parts * curvatures, axis=0) / order)
    return (image + valid * change[inner]) * (hats.T @ gain @ hats)[inner]


def _filled(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Each hole takes the nearest values, so that it has no edge."""
    if valid.all() or not valid.any():
        return image.astype(float)
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(~valid, return_distances=False, return_indices=True)
    return image[tuple(nearest)].astype(float)
