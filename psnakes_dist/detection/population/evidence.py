"""The exact evidence of a peak: closed form in amplitude, a small grid in position and radius."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import (
    Information,
    Likelihood,
    flux_error,
    information,
)
from psnakes_dist.detection.observation.inputs import EVERYWHERE, Box
from psnakes_dist.detection.observation.profiles import correlate_grid
from psnakes_dist.detection.population.amplitude_integral import NO_TABLE, looked_up, table_for
from psnakes_dist.detection.search.refine import Peak
from psnakes_dist.kernels.compiled import compiled, compiled_lean
from psnakes_dist.model.prior_table import PriorTable

HALF_GRID = 5  # the positions form a disc of this many steps
STEP = 1.1  # standard errors of the position
WIDEST_STEP = 0.35  # peak widths; a faint peak's posterior is no Gaussian, and needs this
RADIUS_REACH = 6.0  # standard errors of ln R
SNR_NODES = 10
ONE_NODE = np.zeros(1)  # its ln weight


class Posterior(NamedTuple):
    """ln ∫ (L/L₀) π(A) π(R) dA dR dx dy over one peak, and the posterior means."""

    ln_evidence: float
    x: float
    y: float
    amplitude: float
    radius: float
    share_inside: float  # of the peak, within the box that sources are confined to


def exact_evidence(
    likelihood: Likelihood,
    peak: Peak,
    known: Information,
    amplitude: PriorTable,
    in_snr: bool,
    radius: PriorTable,
    box: Box = EVERYWHERE,
    known_position: bool = False,
) -> Posterior:
    """ln ∫ exp(sν − s²/2) π(A) π(R) dA dR dx dy around a peak, and the posterior means.

    The area is in pixels, so this is the ln odds at a density of one source per pixel.

    Args:
        peak: From the 4-D step.
        known: The Fisher integrals at its radius, which set the grid.
        amplitude: The prior, in the map's unit.
        in_snr: If so, that prior is in units of the amplitude's error.
        radius: The prior, in pixels.
        box: Where the prior on the position ends, in pixels.
        known_position: If so, that prior is a delta function with the weight of one pixel.
    """
    snr = max(peak.snr, 1.0)
    radii, ln_weights = _radius_nodes(radius, peak.radius, 1 / (snr * math.sqrt(known.size)))
    step = min(STEP / snr, WIDEST_STEP)
    steps = (1.0, 1.0) if known_position else (step / known.xx**0.5, step / known.yy**0.5)
    half = 0 if known_position else HALF_GRID
    table = table_for(amplitude) if in_snr else NO_TABLE
    return _integrate(likelihood, peak, steps, half, box, radii, ln_weights, amplitude, table)


def _radius_nodes(prior: PriorTable, radius: float, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes in ln R where the posterior lives, and ln weights with the prior."""
    if prior.fixed:
        return prior.knots, ONE_NODE
    centre = math.log(min(max(radius, prior.lower), prior.upper))
    low = max(centre - RADIUS_REACH * error, math.log(prior.lower))
    high = min(centre + RADIUS_REACH * error, math.log(prior.upper))
    count = 3 + (high - low) * (1.2 / error + 1)
    count += _nodes_for_shape(prior.knots.tobytes(), prior.ln_density.tobytes())
    nodes, weights = _legendre(min(int(count), 32))
    radii = np.exp((low + high) / 2 + nodes * (high - low) / 2)
    ln_prior = np.interp(radii, prior.knots, prior.ln_density)
    return radii, np.log(weights * radii * (high - low) / 2) + ln_prior


@lru_cache(maxsize=16)
def _nodes_for_shape(knots: bytes, ln_density: bytes) -> int:
    """How many more a prior needs. One of a single piece, or a power law, is smooth."""
    ln_radii, values = np.log(np.frombuffer(knots)), np.frombuffer(ln_density)
    straight = np.interp(ln_radii, ln_radii[[0, -1]], values[[0, -1]])
    return 0 if len(values) == 2 else 2 if np.abs(values - straight).max() < 0.01 else 16


_legendre = cache(np.polynomial.legendre.leggauss)


@compiled
def _integrate(
    likelihood: Likelihood,
    peak: Peak,
    steps: tuple[float, float],
    half: int,
    box: Box,
    radii: np.ndarray,
    ln_weights: np.ndarray,
    amplitude: PriorTable,
    table: np.ndarray,
) -> Posterior:
    """The `amplitude` prior is on the S/N if there is a `table` of it."""
    xs, x_shares = _axis(peak.x, steps[0], half, box[0], box[1])
    ys, y_shares = _axis(peak.y, steps[1], half, box[2], box[3])
    reference = -math.inf
    sums = np.zeros(6)  # whole peak; inside the box: 1, x, y, A, R
    for node, radius in enumerate(radii):
        nisnr = information(likelihood, radius).nisnr
        to_snr = flux_error(likelihood, radius) / likelihood.variance
        totals = correlate_grid(likelihood.weighted, likelihood.profile, xs, ys, radius)
        top = _highest_in_disc(totals, half) * to_snr
        spacing, curve = _evidence_curve(table, amplitude, 1.0 if len(table) else nisnr, top)
        if curve[0] + ln_weights[node] > reference:
            for index in range(len(sums)):
                sums[index] *= math.exp(reference - curve[0] - ln_weights[node])
            reference = curve[0] + ln_weights[node]
        for j in range(len(ys)):
            for i in range(len(xs)):
                if not _in_disc(i, j, half):
                    continue
                ln_value, slope = _interpolate(curve, (top - totals[j, i] * to_snr) / spacing)
                value = math.exp(ln_value + ln_weights[node] - reference)
                inside = value * x_shares[i] * y_shares[j]
                sums[0] += value
                sums[1] += inside
                sums[2] += inside * min(max(xs[i], box[0]), box[1])
                sums[3] += inside * min(max(ys[j], box[2]), box[3])
                # The mean of s is the derivative of the ln integral by ν.
                sums[4] -= inside * slope / (spacing * nisnr)
                sums[5] += inside * radius
    total = max(sums[1], 1e-300)
    return Posterior(
        reference + math.log(total * steps[0] * steps[1]),
        sums[2] / total,
        sums[3] / total,
        sums[4] / total,
        sums[5] / total,
        sums[1] / sums[0],
    )


@compiled
def _axis(
    centre: float, step: float, half: int, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Grid points, and the share of each one's cell that lies between `low` and `high`."""
    points, shares = np.empty(2 * half + 1), np.empty(2 * half + 1)
    for index in range(len(points)):
        points[index] = centre + (index - half) * step
        overlap = min((high - points[index]) / step, 0.5) + min((points[index] - low) / step, 0.5)
        shares[index] = max(overlap, 0.0)
    return points, shares


@compiled
def _in_disc(i: int, j: int, half: int) -> bool:
    return (i - half) ** 2 + (j - half) ** 2 <= half * (half + 1)


@compiled_lean
def _highest_in_disc(values: np.ndarray, half: int) -> float:
    highest = -math.inf
    for j in range(len(values)):
        for i in range(len(values)):
            if _in_disc(i, j, half):
                highest = max(highest, values[j, i])
    return highest


@compiled
def _evidence_curve(
    table: np.ndarray, prior: PriorTable, nisnr: float, top: float
) -> tuple[float, np.ndarray]:
    """The ln amplitude integral at even steps down from ν = `top`, over a fall of about 14."""
    s = min(max(top, prior.knots[0] * nisnr), prior.knots[-1] * nisnr)
    spacing = 14 / max(s, 3.0) / (SNR_NODES - 1)
    curve = np.empty(SNR_NODES)
    for node in range(SNR_NODES):
        curve[node] = looked_up(table, prior, nisnr, top - node * spacing)
    return spacing, curve


@compiled_lean
def _interpolate(curve: np.ndarray, at: float) -> tuple[float, float]:
    """Value and slope of the parabola through the nearest three nodes; straight past the end."""
    within = min(at, len(curve) - 1.0)
    node = min(max(int(within + 0.5), 1), len(curve) - 2)
    offset = within - node
    tilt = 0.5 * (curve[node + 1] - curve[node - 1])
    bend = (curve[node + 1] - curve[node]) - (curve[node] - curve[node - 1])
    slope = tilt + bend * offset
    return curve[node] + offset * (tilt + 0.5 * bend * offset) + slope * (at - within), slope
