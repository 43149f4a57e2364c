"""The fast form of the likelihood, and what the noise allows at each radius.

With w = N⁻¹d kept as a map, ln L/L₀ = A Σ tᵢwᵢ − A² α(R)/2. Writing ν = Σ tᵢwᵢ/√α for the
measured S/N and s = A√α for the model's, that is s ν − s²/2.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.profiles import Profile, correlate
from psnakes_dist.kernels.compiled import compiled, compiled_lean

# Rows of RadiusTable.series.
LN_FLUX_WEIGHT, LN_AREA, SLOPE, LN_SIZE_INFORMATION, LN_XX, LN_YY, XY_CORRELATION = range(7)
NO_MAP = np.zeros((0, 0))  # in a Likelihood that is kept for its table


class RadiusTable(NamedTuple):
    """Chebyshev series in ln radius, over centre ± half_range."""

    series: np.ndarray
    centre: float
    half_range: float


class Likelihood(NamedTuple):
    """All that ln L needs. The local noise variance is `variance` times the spectrum's."""

    weighted: np.ndarray
    profile: Profile
    table: RadiusTable
    variance: float


class Information(NamedTuple):
    """The Fisher integrals at one radius. The last four are per unit S/N squared."""

    nisnr: float  # √α: the S/N of unit amplitude
    area: float  # flux over amplitude
    slope: float  # d ln √α / d ln R
    size: float  # on ln R, with the amplitude free
    xx: float
    yy: float
    xy: float

    def in_noise(self, variance: float) -> "Information":
        """If the noise had so many times the variance."""
        return Information(self.nisnr / math.sqrt(variance), *self[1:])


@compiled_lean
def look_up(table: RadiusTable, row: int, radius: float) -> float:
    """One `row` of the table at a radius in pixels, by Clenshaw's recurrence."""
    t = min(max((math.log(radius) - table.centre) / table.half_range, -1.0), 1.0)
    current = previous = 0.0
    for order in range(table.series.shape[1] - 1, 0, -1):
        current, previous = table.series[row, order] + 2 * t * current - previous, current
    return table.series[row, 0] + t * current - previous


@compiled_lean
def flux_error(likelihood: Likelihood, radius: float) -> float:
    """√(variance / ∫ |t|²/P d²η): the error of the flux, for a known radius in pixels.

    t is a source of unit flux, so the result is in the map's unit times pixels squared.
    """
    weight = math.exp(look_up(likelihood.table, LN_FLUX_WEIGHT, radius))
    return math.sqrt(likelihood.variance / weight)


@compiled_lean
def snr_at(likelihood: Likelihood, x: float, y: float, radius: float) -> float:
    """ν = Σ tᵢwᵢ / √α, the measured S/N of a source with this place and radius in pixels."""
    total = correlate(likelihood.weighted, likelihood.profile, x, y, radius)
    return total * flux_error(likelihood, radius) / likelihood.variance


@compiled_lean
def best_flux(likelihood: Likelihood, x: float, y: float, radius: float) -> float:
    """The likeliest flux at a place and radius, in the map's unit times pixels squared."""
    return snr_at(likelihood, x, y, radius) * flux_error(likelihood, radius)


@compiled_lean
def information(likelihood: Likelihood, radius: float) -> Information:
    """The Fisher integrals of a source with this radius in pixels, in the local noise."""
    table = likelihood.table
    area = math.exp(look_up(table, LN_AREA, radius))
    xx, yy = math.exp(look_up(table, LN_XX, radius)), math.exp(look_up(table, LN_YY, radius))
    return Information(
        area / flux_error(likelihood, radius),
        area,
        look_up(table, SLOPE, radius),
        math.exp(look_up(table, LN_SIZE_INFORMATION, radius)),
        xx,
        yy,
        look_up(table, XY_CORRELATION, radius) * math.sqrt(xx * yy),
    )


@compiled
def peak_width(known: Information) -> float:
    """The standard deviation of the Gaussian as sharp as a filtered source, in pixels."""
    return (known.xx * known.yy - known.xy**2) ** -0.25


@compiled
def sums(maps: np.ndarray, profile: Profile, places: np.ndarray) -> np.ndarray:
    """(place, band): each map correlated with the profile at each (x, y, radius)."""
    values = np.empty((len(places), len(maps)))
    for band in range(len(maps)):
        for at in range(len(places)):
            x, y, radius = places[at]
            values[at, band] = correlate(maps[band], profile, x, y, radius)
    return values
