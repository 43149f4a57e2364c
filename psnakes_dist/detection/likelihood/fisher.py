"""Fisher integrals in Fourier space, and the covariance of a fit."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from psnakes_dist.detection.likelihood.matched_filter import (
    LN_AREA,
    LN_FLUX_WEIGHT,
    SLOPE,
    Information,
    RadiusTable,
)
from psnakes_dist.detection.observation.profiles import Profile
from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import gaussian_transfer

# Where a few scales hold all the weight, ln α has a knee in R. The series is lengthened by these
# factors until its last terms, and so the error of a flux, are below the tolerance.
LENGTHS, TOLERANCE = (1, 2, 4), 2e-4


def tabulate_radii(
    weight: np.ndarray,
    shape: tuple[int, ...],
    profile: Profile,
    area: Callable[[float], float],
    radii: tuple[float, float],
) -> RadiusTable:
    """The Fisher integrals ∫ f g / P d²η of a source and its derivatives, against radius.

    Args:
        weight: 1 / P at each mode, as (y, x // 2 + 1).
        shape: Of the patch.
        area: Flux over amplitude in pixels squared, for a radius.
        radii: The least and the largest, in pixels.
    """
    key = (tuple(profile.shares), tuple(profile.growth), profile.base)
    for length in LENGTHS:
        table = _tabulated(weight, _rule_for(shape, key, radii, length), area)
        if not np.abs(table.series[LN_FLUX_WEIGHT, -2:]).max() > TOLERANCE:
            break
    return table


def _tabulated(weight: np.ndarray, rule: "_Rule", area: Callable[[float], float]) -> RadiusTable:
    norm, xx, yy, xy, first, second = _integrals(weight, rule)
    # d ln √α / d ln R for a profile of unit flux. The area's own slope is added below.
    slope = first / norm
    size = np.maximum(second / norm - slope**2, 1e-30)
    ln_area = np.log([area(radius) for radius in rule.radii.tolist()])
    rows = [np.log(norm), ln_area, slope, np.log(size), np.log(xx / norm), np.log(yy / norm)]
    series = np.array([*rows, xy / np.sqrt(xx * yy)]) @ rule.to_series
    series[SLOPE, :-1] += rule.to_slope @ series[LN_AREA]
    return RadiusTable(series, rule.centre, rule.half_range)


class _Rule(NamedTuple):
    """All of the integrals that does not depend on the noise. The patches of a run share it."""

    centre: float
    half_range: float
    radii: np.ndarray
    to_series: np.ndarray
    to_slope: np.ndarray
    shares: np.ndarray  # of each pair of the profile's Gaussians
    grown: tuple[np.ndarray, np.ndarray]  # (radius, pair): the variance that its two owe to it
    down: np.ndarray  # (power of k_y, radius, pair, row), for the rows up to the middle one
    across: np.ndarray
    k_x: np.ndarray


@lru_cache(maxsize=16)
def _rule_for(
    shape: tuple[int, ...],
    profile: tuple[tuple[float, ...], tuple[float, ...], float],
    radii: tuple[float, float],
    length: int,
) -> _Rule:
    (low, high), (shares, growth, base) = np.log(radii), map(np.array, profile)
    centre, half_range = float(low + high) / 2, float(max((high - low) / 2, 0.01))
    count = length * int(np.clip(12 + 4 * half_range, 12, 28))
    nodes = chebyshev.chebpts1(count)
    at = np.exp(centre + half_range * nodes)
    to_series = chebyshev.chebvander(nodes, count - 1) * (2 / count)
    to_series[:, 0] /= 2
    eta_y, eta_x = (axis.ravel() for axis in fourier.frequencies(shape)[:2])
    one, other = np.triu_indices(len(shares))
    grown = np.outer(at**2, growth[one]), np.outer(at**2, growth[other])
    variance, eta_y = (2 * base + sum(grown))[..., None], eta_y[: shape[0] // 2 + 1]
    down = gaussian_transfer(variance, eta_y)
    return _Rule(
        centre,
        half_range,
        at,
        to_series,
        chebyshev.chebder(np.eye(count)) / half_range,
        shares[one] * shares[other] * np.where(one == other, 1, 2),
        grown,
        np.array([down * (2 * np.pi * eta_y) ** power for power in (0, 2, 4, 1)]),
        gaussian_transfer(variance, eta_x) * fourier.mode_measure(shape),
        2 * np.pi * eta_x,
    )


def _integrals(weight: np.ndarray, rule: _Rule) -> np.ndarray:
    """∫ weight f g d²η for f g = t t, ∂x ∂x, ∂y ∂y, ∂x ∂y, t ∂lnR and ∂lnR ∂lnR.

    The product of two of the profile's Gaussians is separable, so each is two matrix products.
    """
    rows, k_x, (grown, other_grown) = rule.down.shape[-1], rule.k_x, rule.grown
    mirrored = np.zeros((rows, len(k_x)))  # the weight at −η_y
    mirrored[1 : len(weight) - rows + 1] = weight[: rows - 1 : -1]
    plain, second_y, fourth_y, first_y = (
        (down.reshape(-1, rows) @ (weight[:rows] + sign * mirrored)).reshape(rule.across.shape)
        * rule.across
        for down, sign in zip(rule.down, (1, 1, 1, -1), strict=True)
    )
    xx, yy = plain @ k_x**2, second_y.sum(axis=-1)
    fourth = plain @ k_x**4 + 2 * second_y @ k_x**2 + fourth_y.sum(axis=-1)
    first, second = -(grown + other_grown) / 2 * (xx + yy), grown * other_grown * fourth
    return np.array([plain.sum(axis=-1), xx, yy, first_y @ k_x, first, second]) @ rule.shares


def covariance(
    known: Information, amplitude: float, radius: float, free_radius: bool
) -> np.ndarray:
    """The inverse Fisher matrix of (x, y, amplitude, radius), as (4, 4).

    At an S/N of s = A√α, the position has the covariance [[xx, xy], [xy, yy]]⁻¹ / s², and ln R the
    variance 1 / (s² size). The amplitude has 1/α, plus what it trades with the radius.

    Args:
        known: The integrals at this radius.
        amplitude: In the map's unit.
        radius: In pixels, as x and y are.
        free_radius: If not, the radius has no variance.
    """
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
