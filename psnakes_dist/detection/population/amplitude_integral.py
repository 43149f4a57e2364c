"""The likelihood integrated over the amplitude's prior, in closed form."""

import math
from functools import lru_cache

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean
from psnakes_dist.model.prior_table import PriorTable

NEGLIGIBLE = 20.0  # e-folds below the integrand's top
TABLE_RANGE, TABLE_STEP = (-4.0, 40.0), 1 / 16  # in S/N; brighter peaks meet few knots
NO_TABLE = np.zeros(0)


@compiled_lean
def ln_amplitude_integral(prior: PriorTable, nisnr: float, snr: float) -> float:
    """ln ∫ π(A) exp(s ν − s²/2) dA, where s = A · nisnr and ν = snr.

    Between two knots ln π is linear, so the integrand is a cut Gaussian.

    Args:
        prior: On A, in any unit.
        nisnr: The S/N of an amplitude of 1 in that unit.
        snr: The measured one.
    """
    if len(prior.knots) == 1:
        s = prior.knots[0] * nisnr
        return s * (snr - 0.5 * s)
    pieces, reference, total = len(prior.knots) - 1, -math.inf, 0.0
    for piece in range(pieces):
        reference = max(reference, _piece(prior.knots, prior.ln_density, piece, nisnr, snr)[0])
    for piece in range(pieces):
        top, low, high = _piece(prior.knots, prior.ln_density, piece, nisnr, snr)
        if top > reference - NEGLIGIBLE:
            total += math.exp(top - reference) * _gaussian_area(low, high)
    return reference + math.log(total / nisnr)


@compiled
def _piece(
    knots: np.ndarray, ln_density: np.ndarray, piece: int, nisnr: float, snr: float
) -> tuple[float, float, float]:
    """The ln integrand's top between two knots, and their distances from its Gaussian's centre."""
    low, high = knots[piece] * nisnr, knots[piece + 1] * nisnr
    rate = (ln_density[piece + 1] - ln_density[piece]) / (high - low)
    centre = snr + rate
    s = min(max(centre, low), high)
    return ln_density[piece] + rate * (s - low) + s * (snr - 0.5 * s), low - centre, high - centre


@compiled
def ln_amplitude_integrals(prior: PriorTable, nisnr: float, snrs: np.ndarray) -> np.ndarray:
    """`ln_amplitude_integral` at each of a row of measured S/N."""
    values = np.empty(len(snrs))
    for index in range(len(snrs)):
        values[index] = ln_amplitude_integral(prior, nisnr, snrs[index])
    return values


@lru_cache(maxsize=4)
def _tabulated(knots: bytes, ln_density: bytes) -> np.ndarray:
    prior = PriorTable(np.frombuffer(knots).copy(), np.frombuffer(ln_density).copy())
    snrs = np.arange(*TABLE_RANGE, TABLE_STEP)
    return ln_amplitude_integrals(prior, 1.0, snrs)


def table_for(prior: PriorTable) -> np.ndarray:
    """Of a prior on the S/N, whose integral is one function for all peaks and radii."""
    return _tabulated(prior.knots.tobytes(), prior.ln_density.tobytes())


@compiled_lean
def looked_up(table: np.ndarray, prior: PriorTable, nisnr: float, snr: float) -> float:
    """The integral by the cubic through the nearest four in `table`, if that holds them."""
    place = (snr - TABLE_RANGE[0]) / TABLE_STEP
    if not 1 <= place < len(table) - 2:
        return ln_amplitude_integral(prior, nisnr, snr)
    at = int(place)
    t, (a, b, c, d) = place - at, (table[at - 1], table[at], table[at + 1], table[at + 2])
    return b + t * (c - b + (t - 1) * (a - 2 * b + c + (t + 1) * (d - a + 3 * (b - c)) / 3) / 2)


@compiled
def _gaussian_area(low: float, high: float) -> float:
    """∫ exp(−u²/2) du from `low` to `high`, over the integrand's largest value there."""
    if high < 0:
        low, high = -high, -low
    if low <= 0:
        root = math.sqrt(0.5)
        return math.sqrt(math.pi / 2) * (math.erf(high * root) - math.erf(low * root))
    fall = 0.5 * (high - low) * (high + low)
    if fall < 1e-6:
        return high - low
    return _mills_ratio(low) - math.exp(-fall) * _mills_ratio(high)


@compiled
def _mills_ratio(u: float) -> float:
    """The Gaussian tail beyond `u` over the density at `u`."""
    if u > 30:
        return 1 / (u + 1 / (u + 2 / (u + 3 / u)))
    return math.sqrt(math.pi / 2) * math.erfc(u * math.sqrt(0.5)) * math.exp(0.5 * u * u)
