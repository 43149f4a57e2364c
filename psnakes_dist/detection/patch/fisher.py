"""Fisher integrals in Fourier space, and the covariance of a fit."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.likelihood import LN_AREA, SLOPE, Information, RadiusTable
from psnakes_dist.detection.patch.stamps import Stamp
from psnakes_dist.model.beams import gaussian_transfer


def tabulate_radii(
    weight: np.ndarray,
    shape: tuple[int, ...],
    stamp: Stamp,
    area: Callable[[float], float],
    radii: tuple[float, float],
) -> RadiusTable:
    """The Fisher integrals between two radii, for stamps in noise of inverse power `weight`."""
    low, high = np.log(radii)
    centre, half_range = (low + high) / 2, max((high - low) / 2, 0.01)
    count = int(np.clip(12 + 4 * half_range, 12, 28))
    nodes = chebyshev.chebpts1(count)
    at = np.exp(centre + half_range * nodes)
    norm, xx, yy, xy, first, second = _integrals(weight, shape, stamp, at)
    # d ln √α / d ln R for a stamp of unit flux. The area's own slope is added below.
    slope = first / norm
    size = np.maximum(second / norm - slope**2, 1e-30)
    ln_area = np.log([area(radius) for radius in at])
    rows = [np.log(norm), ln_area, slope, np.log(size), np.log(xx / norm), np.log(yy / norm)]
    values = np.array([*rows, xy / np.sqrt(xx * yy)])
    series = values @ chebyshev.chebvander(nodes, count - 1) * (2 / count)
    series[:, 0] /= 2
    series[SLOPE, :-1] += chebyshev.chebder(series[LN_AREA]) / half_range
    return RadiusTable(series, float(centre), float(half_range))


def _integrals(
    weight: np.ndarray, shape: tuple[int, ...], stamp: Stamp, radii: np.ndarray
) -> np.ndarray:
    """∫ weight f g d²η for f g = t t, ∂x ∂x, ∂y ∂y, ∂x ∂y, t ∂lnR and ∂lnR ∂lnR.

    The product of two of the stamp's Gaussians is separable, so each is two matrix products.
    """
    eta_y, eta_x = (axis.ravel() for axis in fourier.frequencies(shape)[:2])
    one, other = np.triu_indices(len(stamp.shares))
    shares = stamp.shares[one] * stamp.shares[other] * np.where(one == other, 1, 2)
    grown, other_grown = (np.outer(radii**2, stamp.growth[part]) for part in (one, other))
    variance = (2 * stamp.base + grown + other_grown)[..., None]
    down, across = gaussian_transfer(variance, eta_y), gaussian_transfer(variance, eta_x)
    across *= fourier.mode_measure(shape)
    k_y, k_x = 2 * np.pi * eta_y, 2 * np.pi * eta_x
    summed = {
        power: ((down * k_y**power).reshape(-1, len(k_y)) @ weight).reshape(across.shape) * across
        for power in (0, 1, 2, 4)
    }
    xx, yy = summed[0] @ k_x**2, summed[2].sum(axis=-1)
    fourth = summed[0] @ k_x**4 + 2 * summed[2] @ k_x**2 + summed[4].sum(axis=-1)
    first, second = -(grown + other_grown) / 2 * (xx + yy), grown * other_grown * fourth
    return np.array([summed[0].sum(axis=-1), xx, yy, summed[1] @ k_x, first, second]) @ shares


def covariance(
    known: Information, amplitude: float, radius: float, free_radius: bool
) -> np.ndarray:
    """The inverse Fisher matrix of (x, y, amplitude, radius). A fixed radius has no variance."""
    snr_squared = (amplitude * known.nisnr) ** 2
    position = 1 / (snr_squared * (known.xx * known.yy - known.xy**2))
    ln_radius = 1 / (snr_squared * known.size) if free_radius else 0.0
    trade = -amplitude * known.slope  # d amplitude / d ln R, at constant S/N
    return np.array(
        [
            [known.yy * position, -known.xy * position, 0, 0],
            [-known.xy * position, known.xx * position, 0, 0],
            [0, 0, known.nisnr**-2 + trade**2 * ln_radius, trade * radius * ln_radius],
            [0, 0, trade * radius * ln_radius, radius**2 * ln_radius],
        ]
    )
