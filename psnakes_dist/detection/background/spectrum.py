"""The background's power spectrum, estimated from the patch itself."""

import numpy as np

from psnakes_dist.compiled import compiled
from psnakes_dist.detection.background.cells import block_power, spread_cells
from psnakes_dist.detection.background.curves import power_curve, rings_of
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.frame import Frame

MEASURED = 0.3  # modes with less of the passband than this are left out
LOUD = 4.0  # cells with this many times the typical whitened power are weighted down
CELL = 8
DYNAMIC_RANGE = 1e-13  # a map without noise still needs a spectrum that can be inverted
MAX_ROUNDS = 4
SETTLED = 1.5  # the range of ln correction below which leakage no longer matters


def estimate_spectrum(
    modes: np.ndarray, frame: Frame, smoothing: np.ndarray, passband: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The power of each mode of one band, and the whitened map.

    The periodogram gives a first curve. Whitening with it makes the map's pixels nearly
    independent, so that edges, holes and loud spots can be cut out without leaking power.
    """
    rings = rings_of(frame.shape, spline_count(frame))

    def fit(periodogram: np.ndarray, filtered_by: np.ndarray, window_power: float) -> np.ndarray:
        counts, sums = _ring_powers(periodogram, filtered_by, passband, rings.ring)
        used = np.flatnonzero(counts)
        mean = sums[used] / counts[used] / window_power
        return power_curve(used, mean, counts[used] * frame.usable_share, rings)

    curve = fit(modes, smoothing, frame.support_power)
    floor = DYNAMIC_RANGE * max(curve.max(), frame.mean_square)
    for _ in range(MAX_ROUNDS):
        power = curve[rings.fine] * smoothing**2 + floor
        whitened = whiten(modes, power, passband, frame.shape)
        window = quiet_window(whitened, frame.usable)
        correction = fit(fourier.forward(whitened * window), passband, window_power(window))
        curve = curve * correction
        if np.ptp(np.log(correction)) < SETTLED:
            break
    return curve[rings.fine] * smoothing**2 + floor, whitened


def spline_count(frame: Frame) -> int:
    return int(np.clip(np.sqrt(frame.usable_area) / 8, 6, 28))


def whiten(
    modes: np.ndarray, power: np.ndarray, passband: np.ndarray | float, shape: tuple[int, ...]
) -> np.ndarray:
    """The paper's whitened map, or whitened source: the modes over the root of the power."""
    return fourier.filtered(modes, passband / np.sqrt(power), shape)


def quiet_window(whitened: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Weights that are 0 off the usable pixels, and level the loud spots."""
    loudness, weight = block_power(whitened, usable, CELL)
    limit = LOUD * np.median(loudness[weight >= weight.max() / 2])
    if not loudness.max() > limit > 0:
        return usable
    excess = spread_cells(np.maximum(loudness / limit, 1), CELL, usable.shape)
    return usable / np.sqrt(excess)


def window_power(window: np.ndarray) -> float:
    return float(np.count_nonzero(window) if window.dtype == bool else np.sum(window**2))


@compiled
def _ring_powers(
    modes: np.ndarray, filtered_by: np.ndarray, passband: np.ndarray, ring: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number of measured modes in each ring, and their power with a known filter undone."""
    counts, sums = np.zeros(max(modes.shape) * 2), np.zeros(max(modes.shape) * 2)
    for y in range(modes.shape[0]):
        for x in range(1 if y == 0 else 0, modes.shape[1]):
            if passband[y, x] > MEASURED:
                at, copies = ring[y * modes.shape[1] + x], 2.0 if x else 1.0
                counts[at] += copies
                sums[at] += (
                    copies
                    * (modes[y, x].real ** 2 + modes[y, x].imag ** 2)
                    / filtered_by[y, x] ** 2
                )
    return counts, sums
