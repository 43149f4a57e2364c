"""Smooth curves in |eta|, fitted to averages over rings of modes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.patch import fourier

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
    eta, side = fourier.frequencies(shape)[2], max(shape)
    fine = np.rint(eta * side * FINE).astype(np.intp)
    samples = np.arange(fine.max() + FINE + 1) / FINE
    # Knots are even in ln eta where spectra are power laws, and in eta where beams cut them off.
    place = np.arcsinh(samples / knee) + 6 * samples / side
    apart = np.abs(place[:, None] / place[-1] * (splines - 3) + 1 - np.arange(splines))
    basis = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
    bends = np.diff(np.eye(splines), 2, axis=0)
    return Rings(fine, ((fine + FINE // 2) // FINE).ravel(), basis, STIFFNESS * bends.T @ bends)


def power_curve(used: np.ndarray, mean: np.ndarray, modes: np.ndarray, rings: Rings) -> np.ndarray:
    """A penalised spline through the ln `mean` power of the `used` rings (Whittle's fit)."""
    mean = np.maximum(mean, max(mean.max() * 1e-30, 1e-300))
    basis = rings.basis[used * FINE]
    weighted = basis.T * modes / 2
    solver = np.linalg.solve(
        weighted @ basis + rings.penalty + 1e-9 * np.eye(len(weighted)), weighted
    )
    coefficients = solver @ np.log(mean)
    for _ in range(5):
        curve = basis @ coefficients
        coefficients = solver @ (curve + np.minimum(mean * np.exp(-curve) - 1, 3))
    return np.exp(held_flat(rings.basis @ coefficients, used))


def held_flat(curve: np.ndarray, used: np.ndarray) -> np.ndarray:
    """`curve`, level beyond the rings that it was fitted to."""
    first, last = used[0] * FINE, used[-1] * FINE
    curve[:first], curve[last:] = curve[first], curve[last]
    return curve
