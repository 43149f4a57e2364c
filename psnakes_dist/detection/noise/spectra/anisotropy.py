"""How the background's power depends on direction, where the data show that it does.

Scan stripes are lines through the origin of the frequency plane, and the atmosphere makes wedges.
So power is averaged along rays, in a few broad rings. Across the rays the narrowest excess that is
significant is taken first, then wider ones, and all that is left stays round.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.noise.spectra.cells import block_power
from psnakes_dist.detection.noise.spectra.windows import (
    Leftover,
    leftover_of,
    levelling,
    quiet_window,
    whiten,
)
from psnakes_dist.detection.observation.psf import MEASURED
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled

RING_RATIO = 1.6  # of neighbouring rings' radii; nearer to 1 follows a ray better, with more noise
INNERMOST = 8.0  # modes; below it the rings are evenly spaced
WIDTHS = (0.7, 1.5, 3.0, 6.0, 12.0, 24.0)  # modes; the Gaussians that average across the rays
WIDEST_ANGLE = 0.6  # radians; a wider average says nothing about direction
ASKED_FOR = 5.0  # standard errors that some ray must reach; Gaussian noise does in 1 patch of 500
BELIEVED = (2.0, 3.5)  # standard errors, between which a departure is then phased in
# A narrow gap in the noise was cut there by a filter, along with the signal. It earns little.
NARROW, DEEPEST_GAP = 4.0, 0.7
DEAFENING = 0.003  # the weight that levels a source of S/N 5,000 or so
MAX_ROUNDS, SETTLED = 3, 1.5  # the range of ln change below which leakage no longer matters


class Anisotropy(NamedTuple):
    """A factor on a round spectrum, at each mode."""

    factor: np.ndarray
    coefficients: np.ndarray  # fitted for each mode that the factor rests on
    modes: np.ndarray  # that it was fitted to, over the root of their window's power


class Fan(NamedTuple):
    """The modes of one patch shape in polar cells, and the transforms of the averages over them."""

    ring: np.ndarray  # of each mode, with a fraction
    ray: np.ndarray
    kernels: np.ndarray  # (width, ring, harmonic), of unit peak
    squared_kernels: np.ndarray
    narrow_enough: np.ndarray  # (width, ring, 1)


def fit_anisotropy(left: Leftover, passband: np.ndarray, usable: np.ndarray) -> Anisotropy | None:
    """From a map that has been whitened in the round. None if that was enough.

    A window spreads a strong stripe over its neighbouring rays, so the map is whitened with each
    estimate in turn before it is windowed. Such a filter has long arms, which would draw loud spots
    out into new stripes, so those are levelled first. The very loudest must be subtracted first.
    """
    found = _from_modes(left.modes * left.window_power**-0.5, passband, _share(left))
    if found is None or left.window[usable].min() < DEAFENING:
        return None
    level = levelling(left.whitened, usable, np.ones(usable.shape, bool))
    level = np.ones(usable.shape, np.float32) if level is None else level
    modes = fourier.forward(left.whitened, level)
    for _ in range(MAX_ROUNDS):
        whitened, earlier = whiten(modes, found.factor, 1.0, usable.shape), found.factor
        left = leftover_of(whitened, quiet_window(whitened, usable))
        restored = left.modes * np.sqrt(earlier / np.sum((left.window * level) ** 2), dtype="f4")
        if (found := _from_modes(restored, passband, _share(left))) is None:
            return None
        if np.ptp(np.log(found.factor / earlier)) < SETTLED:
            break
    return found


def _share(left: Leftover) -> float:
    """The share of the modes that are independent, given where the map's power lies."""
    seen = np.multiply(left.whitened, left.window, dtype=left.whitened.dtype)
    power = block_power(seen, np.ones(seen.shape, bool), 12)[0]
    return float(power.sum() ** 2 / max(power.size * np.sum(power * power), 1e-300))


def _from_modes(modes: np.ndarray, passband: np.ndarray, share: float) -> Anisotropy | None:
    fan = _fan_of(*modes.shape)
    sums, counts = _gather(modes, passband, fan.ring, fan.ray, *_cells(fan))
    weights, samples = _weights_of(counts.tobytes(), *modes.shape)
    samples = share * samples
    averages = _average(sums, fan.kernels)
    level = _typical(averages[2] / weights[2], weights[2] > 1)
    if not _stands_out(averages, weights, level, samples, ASKED_FOR - 0.5):
        return None  # as most patches do, without taking the widths in turn
    factor, coefficients, highest = np.ones(sums.shape), np.zeros(sums.shape), 0.0
    for step, width in enumerate(WIDTHS):
        ratio = np.maximum(
            _average(sums / (level * factor), fan.kernels[step]) / weights[step], 1e-3
        )
        # The root of the deviance of a mean of exponentials is nearly a unit Gaussian.
        sigmas = np.sqrt(2 * samples[step] * np.maximum(ratio - 1 - np.log(ratio), 0))
        at = sigmas > BELIEVED[0]
        belief = np.minimum((sigmas[at] - BELIEVED[0]) / (BELIEVED[1] - BELIEVED[0]), 1)
        factor[at] *= np.maximum(ratio[at], DEEPEST_GAP * (width < NARROW)) ** belief
        fitted = belief / np.maximum(share * weights[step][at], 2)
        coefficients[at] = np.maximum(coefficients[at], fitted)
        highest = max(highest, sigmas.max())
    if highest < ASKED_FOR:
        return None
    return Anisotropy(
        np.exp(_scatter(np.log(factor), fan.ring, fan.ray)),
        _scatter(coefficients, fan.ring, fan.ray),
        modes,
    )


@lru_cache(maxsize=32)
def _weights_of(counted: bytes, rows: int, half_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Each average's weight, and its number of modes. The patches of a run share them."""
    fan = _fan_of(rows, half_columns)
    counts = np.frombuffer(counted).reshape(_cells(fan))
    weights = np.maximum(_average(counts, fan.kernels), 1e-6)
    samples = weights**2 / np.maximum(_average(counts, fan.squared_kernels), 1e-6)
    return weights, samples * (fan.narrow_enough & (weights > 1))


def _cells(fan: Fan) -> tuple[int, int]:
    return fan.kernels.shape[1], 2 * (fan.kernels.shape[2] - 1)


def _average(values: np.ndarray, kernels: np.ndarray) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(values) * kernels)


def _typical(power: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each ring's median over its rays: the level beside the stripes."""
    ranked = np.sort(np.where(known, power, np.inf), axis=1)
    middle = ranked[np.arange(len(power)), known.sum(axis=1) // 2]
    return np.where(np.isfinite(middle) & (middle > 0), middle, 1.0)[:, None]


@lru_cache(maxsize=8)
def _fan_of(rows: int, half_columns: int) -> Fan:
    shape = rows, 2 * (half_columns - 1)
    eta_y, eta_x, eta = fourier.frequencies(shape)
    side, step = math.sqrt(shape[0] * shape[1]), math.log(RING_RATIO)
    ring, rays = np.arcsinh(eta * side / INNERMOST) / step, fourier.fast_size(int(1.5 * side))
    ray = np.rint(np.arctan2(eta_y, eta_x) / np.pi * rays).astype(np.intp) % rays
    radii = np.maximum(INNERMOST * np.sinh(step * np.arange(int(ring.max()) + 2)), 1.0)
    angles = (np.reshape(WIDTHS, (-1, 1)) / radii)[..., None]
    kernels = np.exp(-0.5 * (np.pi * np.fft.fftfreq(rays) / angles) ** 2)
    transforms = np.fft.rfft([kernels, kernels**2]).real
    return Fan(ring, ray, transforms[0], transforms[1], angles < WIDEST_ANGLE)


@compiled
def _stands_out(
    averages: np.ndarray, weights: np.ndarray, level: np.ndarray, samples: np.ndarray, sigmas: float
) -> bool:
    """Whether any (width, ring, ray) departs from its ring's level by so many standard errors."""
    for width in range(len(averages)):
        for ring in range(averages.shape[1]):
            for ray in range(averages.shape[2]):
                at = width, ring, ray
                ratio = max(averages[at] / (weights[at] * level[ring, 0]), 1e-3)
                # The first is a bound on the second, and needs no logarithm.
                if samples[at] * (ratio - 1) ** 2 > sigmas**2 * min(ratio, 1.0) and (
                    2 * samples[at] * (ratio - 1 - math.log(ratio)) > sigmas**2
                ):
                    return True
    return False


@compiled
def _gather(
    modes: np.ndarray,
    passband: np.ndarray,
    ring: np.ndarray,
    ray: np.ndarray,
    rings: int,
    rays: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's power and its count of measured modes. A mode is shared between two rings."""
    sums, counts = np.zeros((rings, rays)), np.zeros((rings, rays))
    for y in range(modes.shape[0]):
        for x in range(1 if y == 0 else 0, modes.shape[1]):
            if passband[y, x] > MEASURED:
                inner, copies = int(ring[y, x]), 1.0 if x else 0.5
                power = (modes[y, x].real ** 2 + modes[y, x].imag ** 2) / passband[y, x] ** 2
                for at, weight in (
                    (inner, inner + 1 - ring[y, x]),
                    (inner + 1, ring[y, x] - inner),
                ):
                    sums[at, ray[y, x]] += copies * weight * power
                    counts[at, ray[y, x]] += copies * weight
    return sums, counts


@compiled
def _scatter(cells: np.ndarray, ring: np.ndarray, ray: np.ndarray) -> np.ndarray:
    values = np.empty(ring.shape)
    for y in range(ring.shape[0]):
        for x in range(ring.shape[1]):
            inner = int(ring[y, x])
            low, high = cells[inner, ray[y, x]], cells[inner + 1, ray[y, x]]
            values[y, x] = low + (ring[y, x] - inner) * (high - low)
    return values
