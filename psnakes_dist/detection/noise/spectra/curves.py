"""Smooth curves in |eta|, fitted to averages over rings of modes."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.inversion import inverse

STIFFNESS = 4.0  # penalty on the second differences of a spline's coefficients
FINE = 16  # a curve is sampled this many times for each ring


class Rings(NamedTuple):
    """The modes of one patch shape, by |eta|."""

    fine: np.ndarray  # index of each mode in a sampled curve
    ring: np.ndarray  # of each mode, flattened
    basis: np.ndarray  # (sample, cubic B-spline)
    penalty: np.ndarray


@lru_cache(maxsize=32)
def rings_of(shape: tuple[int, ...], splines: int, knee: float = 3.0) -> Rings:
    """Knots stop crowding together below the ring `knee`."""
    (fine, ring), side = _indices(shape), max(shape)
    samples = np.arange(fine.max() + FINE + 1) / FINE
    # Knots are even in ln eta where spectra are power laws, and in eta where beams cut them off.
    place = np.arcsinh(samples / knee) + 6 * samples / side
    apart = np.abs(place[:, None] / place[-1] * (splines - 3) + 1 - np.arange(splines))
    basis = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
    bends = np.diff(np.eye(splines), 2, axis=0)
    return Rings(fine, ring, basis, STIFFNESS * bends.T @ bends)


@lru_cache(maxsize=8)
def _indices(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """These are large, so the rings of one shape share them."""
    fine = np.rint(fourier.frequencies(shape)[2] * max(shape) * FINE).astype(np.intp)
    return fine, ((fine + FINE // 2) // FINE).ravel()


def power_curve(used: np.ndarray, mean: np.ndarray, modes: np.ndarray, rings: Rings) -> np.ndarray:
    """A penalised spline through the ln `mean` power of the `used` rings (Whittle's fit)."""
    mean = np.maximum(mean, max(mean.max() * 1e-30, 1e-300))
    coefficients = _whittle(rings.basis[used * FINE], mean, modes, rings.penalty)
    return np.exp(held_flat(rings.basis @ coefficients, used))


def power_at_rings(
    used: np.ndarray, mean: np.ndarray, modes: np.ndarray, rings: Rings
) -> np.ndarray:
    """The same curve, at the `used` rings alone."""
    basis, mean = rings.basis[used * FINE], np.maximum(mean, max(mean.max() * 1e-30, 1e-300))
    return np.exp(basis @ _whittle(basis, mean, modes, rings.penalty))


@compiled
def _whittle(
    basis: np.ndarray, mean: np.ndarray, modes: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """The spline's coefficients. At each ring, at most four neighbouring ones count."""
    size, normal = basis.shape[1], penalty.copy()
    first = np.zeros(len(mean), np.int64)
    for ring in range(len(mean)):
        while basis[ring, first[ring]] == 0 and first[ring] < size - 4:
            first[ring] += 1
        for i in range(first[ring], first[ring] + 4):
            for j in range(first[ring], first[ring] + 4):
                normal[i, j] += basis[ring, i] * basis[ring, j] * modes[ring] / 2
    for i in range(size):
        normal[i, i] += 1e-9
    covariance, coefficients = inverse(normal, 0.0), np.zeros(size)
    for step in range(6):
        sums = np.zeros(size)
        for ring in range(len(mean)):
            curve = 0.0
            for i in range(first[ring], first[ring] + 4):
                curve += basis[ring, i] * coefficients[i]
            aim = (
                curve + min(mean[ring] * math.exp(-curve) - 1, 3) if step else math.log(mean[ring])
            )
            for i in range(first[ring], first[ring] + 4):
                sums[i] += basis[ring, i] * aim * modes[ring] / 2
        for i in range(size):
            coefficients[i] = 0.0
            for j in range(size):
                coefficients[i] += covariance[i, j] * sums[j]
    return coefficients


def held_flat(curve: np.ndarray, used: np.ndarray) -> np.ndarray:
    """`curve`, level beyond the rings that it was fitted to."""
    first, last = used[0] * FINE, used[-1] * FINE
    curve[:first], curve[last:] = curve[first], curve[last]
    return curve
