"""Whitened maps, and the windows that cut their edges, holes and loud spots out."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.noise.spectra.cells import block_power, median, spread_cells
from psnakes_dist.kernels import fourier

LOUD = 4.0  # cells with this many times the typical whitened power are weighted down
CELL = 8


class Leftover(NamedTuple):
    """A whitened map, and the modes of what a window lets through of it."""

    whitened: np.ndarray
    window: np.ndarray
    modes: np.ndarray
    window_power: float


def whiten(
    modes: np.ndarray, power: np.ndarray, passband: np.ndarray | float, shape: tuple[int, ...]
) -> np.ndarray:
    """The paper's whitened map, or whitened source: the modes over the root of the power."""
    return fourier.normalised(modes, passband / np.sqrt(power), shape)


def leftover_of(whitened: np.ndarray, window: np.ndarray) -> Leftover:
    power = np.count_nonzero(window) if window.dtype == bool else np.einsum("ij,ij", window, window)
    return Leftover(whitened, window, fourier.forward(whitened, window), float(power))


def quiet_window(whitened: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Weights that are 0 off the usable pixels, and level the loud spots."""
    return usable if (weights := levelling(whitened, usable, usable)) is None else usable * weights


def levelling(whitened: np.ndarray, usable: np.ndarray, within: np.ndarray) -> np.ndarray | None:
    """Weights that bring loud spots `within` down to the usable pixels; None if none is loud."""
    loudness, weight = block_power(whitened, usable, CELL)
    limit = LOUD * median(loudness[weight >= weight.max() / 2])
    if within is not usable:
        loudness = block_power(whitened, within, CELL)[0]
    if not loudness.max() > limit > 0:
        return None
    excess = spread_cells(np.maximum(loudness / limit, 1), CELL, usable.shape)
    return 1 / np.sqrt(excess, dtype=np.float32)
