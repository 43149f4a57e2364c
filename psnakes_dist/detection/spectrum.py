"""The background's power spectrum, estimated from the patch itself."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from psnakes_dist.detection import fourier
from psnakes_dist.detection.cells import block_mean, spread_cells
from psnakes_dist.detection.frame import Frame
from psnakes_dist.detection.optics import Transfers

STIFFNESS = 4.0  # penalty on the second differences of the spline's coefficients
FINE = 16  # the fit is read off this many times per ring
LOUD = 4.0  # cells with this many times the typical whitened power are weighted down
CELL = 8
DYNAMIC_RANGE = 1e-13  # a map without noise still needs a spectrum that can be inverted


class Rings(NamedTuple):
    """The modes of one patch shape, by |eta|."""

    fine: np.ndarray  # index of each mode in a finely sampled curve
    ring: np.ndarray
    basis: np.ndarray  # (fine sample, spline)
    penalty: np.ndarray


def estimate_spectrum(
    modes: np.ndarray, frame: Frame, transfers: Transfers
) -> tuple[np.ndarray, np.ndarray]:
    """The power of each mode, and the whitened map.

    The periodogram gives a first curve. Whitening with it makes the map's pixels nearly
    independent, so that edges, holes and loud spots can be cut out without leaking power.
    """
    shape = frame.image.shape
    share = float(frame.usable.mean())
    count = int(np.clip(np.sqrt(frame.usable.sum()) / 12, 6, 18))
    rings, passband = _rings(shape, count), transfers.passband
    counted = fourier.mode_measure(shape) * frame.image.size * share * (passband > 0.3)
    counted[0, 0] = 0

    def fit(periodogram: np.ndarray, expected: np.ndarray) -> np.ndarray:
        ratio = (periodogram.real**2 + periodogram.imag**2) / np.maximum(expected, 1e-300)
        return _smooth_curve(np.where(counted > 0, ratio, 0.0), counted, rings)

    smoothing = transfers.smoothing**2
    power = fit(modes, smoothing * np.sum(frame.support**2)) * smoothing
    floor = DYNAMIC_RANGE * max(power.max(), np.mean(frame.image**2))
    power += floor
    for _ in range(4):
        whitened = whiten(modes, power, passband, shape)
        window = _quiet_window(whitened, frame.usable)
        correction = fit(fourier.forward(whitened * window), passband**2 * np.sum(window**2))
        power = np.maximum(power * correction, floor)
        if np.ptp(np.log(correction[passband > 0.3])) < 1.5:
            break
    return power, whitened


def whiten(
    modes: np.ndarray, power: np.ndarray, passband: np.ndarray | float, shape: tuple[int, ...]
) -> np.ndarray:
    """The paper's whitened map, or whitened source: the modes over the root of the power."""
    return fourier.filtered(modes, passband / np.sqrt(power), shape)


def _quiet_window(whitened: np.ndarray, usable: np.ndarray) -> np.ndarray:
    loudness, weight = block_mean(whitened**2, usable, CELL)
    limit = LOUD * np.median(loudness[weight >= weight.max() / 2])
    if not loudness.max() > limit > 0:
        return usable.astype(float)
    excess = spread_cells(np.maximum(loudness / limit, 1), CELL, usable.shape)
    return usable / np.sqrt(excess)


def _smooth_curve(ratio: np.ndarray, counted: np.ndarray, rings: Rings) -> np.ndarray:
    """A penalised spline through ln `ratio` against |eta|, by Whittle's likelihood."""
    modes = np.bincount(rings.ring, counted.ravel())
    used = np.flatnonzero(modes)
    mean = np.bincount(rings.ring, (ratio * counted).ravel())[used] / modes[used]
    mean = np.maximum(mean, max(mean.max() * 1e-30, 1e-300))
    basis = rings.basis[used * FINE]
    weighted = basis.T * modes[used] / 2
    solver = np.linalg.solve(weighted @ basis + rings.penalty, weighted)
    coefficients = solver @ np.log(mean)
    for _ in range(5):
        curve = basis @ coefficients
        coefficients = solver @ (curve + np.minimum(mean * np.exp(-curve) - 1, 3))
    measured = np.clip(np.arange(len(rings.basis)), used[0] * FINE, used[-1] * FINE)
    return np.exp(rings.basis @ coefficients)[measured][rings.fine]


@lru_cache(maxsize=16)
def _rings(shape: tuple[int, ...], count: int) -> Rings:
    eta, side = fourier.frequencies(shape)[2], max(shape)
    fine = np.rint(eta * side * FINE).astype(np.intp)
    samples = np.arange(fine.max() + FINE + 1) / FINE
    # Knots are even in ln eta where spectra are power laws, and in eta where beams cut them off.
    place = np.arcsinh(samples / 3) + 6 * samples / side
    knots = (np.arange(count + 4) - 3) / (count - 3) * place[-1] * (1 + 1e-9)
    bends = np.diff(np.eye(count), 2, axis=0)
    basis = BSpline.design_matrix(place, knots, 3).toarray()
    return Rings(fine, ((fine + FINE // 2) // FINE).ravel(), basis, STIFFNESS * bends.T @ bends)
