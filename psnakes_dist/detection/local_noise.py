"""How the noise of the filtered map varies across a patch.

Two things move it: the survey's depth, and emission that a stationary spectrum cannot describe.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psnakes_dist.detection.cells import block_mean, running_quantile, smooth_alike, spread_cells
from psnakes_dist.detection.frame import Frame

DEPTH_CELL = 8
EXCESS_CELL = 5.0  # peak widths
# A neighbourhood's power over that of the patch's quiet parts. Gaussian noise gives about 1.1,
# and stays below the ramp, across which the excess is phased in.
TYPICAL_RATIO, RAMP = 1.1, (1.8, 2.2)
CLIPPED_VARIANCE = 0.99501  # the mean of min(ν², 9) for a unit Gaussian


class LocalNoise(NamedTuple):
    """The variance of ν in each pixel, and the factor of it that is not Gaussian background."""

    variance: np.ndarray
    excess: np.ndarray


def local_noise(
    snr: np.ndarray, depth: np.ndarray | None, frame: Frame, peak_width: float
) -> LocalNoise:
    """Measure the variance of the filtered map `snr`, given a pattern of instrument noise."""
    cell = max(round(EXCESS_CELL * peak_width), 4)
    power = snr**2
    pattern = 1.0 if depth is None else _mix_with_sky(power, depth, frame.usable, cell)
    power /= pattern
    excess = _excess(power, frame, cell)
    quiet = frame.usable & (excess < 1.01)
    level = _clipped_mean((power / excess)[quiet if quiet.any() else frame.usable])
    return LocalNoise(level * pattern * excess, excess)


def depth_from_variance(variance: np.ndarray, frame: Frame, peak_width: float) -> np.ndarray:
    """A map of pixel variance, averaged over the filter's footprint."""
    known = np.isfinite(variance) & (variance > 0) & (frame.support > 0)
    typical = np.median(variance[known]) if known.any() else 1.0
    total, weight = (
        ndimage.gaussian_filter(array, peak_width)
        for array in (np.where(known, variance / typical, 0.0), known.astype(float))
    )
    return (total + 1e-9) / (weight + 1e-9)


def depth_from_data(whitened: np.ndarray, passband: np.ndarray, frame: Frame) -> np.ndarray | None:
    """The pattern of instrument noise, or None if it is even.

    Most modes of the whitened map are small-scale instrument noise, so it has several times the
    samples of the filtered map. The averaging grows in steps, and stops at steps in depth.
    """
    power, share = block_mean(whitened**2, frame.usable, DEPTH_CELL)
    typical = np.median(power[share >= share.max() / 2])
    if not typical > 0:
        return None
    power = np.maximum(power / typical, 1e-6)
    samples = share * DEPTH_CELL**2 * np.mean(passband**2) ** 2 / np.mean(passband**4)
    guide, guide_samples = np.log(power), samples
    for half in (1, 2, 4):
        guide, guide_samples = smooth_alike(power, samples, guide, guide_samples, half)
    spread = np.diff(np.quantile(guide[share > 0], [0.02, 0.98]))[0]
    if spread < 8 * np.sqrt(2 / np.median(guide_samples[share > 0])):
        return None
    # A cell on a step, or one outside the usable area, takes after its louder neighbours.
    nearest = ndimage.distance_transform_edt(
        share == 0, return_distances=False, return_indices=True
    )
    depth = np.exp(guide)[tuple(nearest)]
    depth = np.maximum(depth, ndimage.uniform_filter(depth, 3, mode="nearest"))
    return spread_cells(depth, DEPTH_CELL, whitened.shape)


def _mix_with_sky(
    power: np.ndarray, depth: np.ndarray, usable: np.ndarray, cell: int
) -> np.ndarray:
    """Depth plus the constant, for the sky's own variance, that best predicts `power`."""
    measured, share = block_mean(power, usable, cell)
    used = share >= share.max() / 2
    predicted = block_mean(depth, usable, cell)[0][used]
    typical = np.median(predicted)
    constants = typical * np.r_[0, np.geomspace(0.03, 30, 19), 1e4]
    misfit = np.log((measured[used] + 1e-300) / (predicted + constants[:, None]))
    scatter = np.abs(misfit - np.median(misfit, axis=1, keepdims=True)).clip(max=2.0)
    constant = constants[np.argmin(np.sum(scatter**2, axis=1))]
    return (depth + constant) / (typical + constant)


def _excess(power: np.ndarray, frame: Frame, cell: int) -> np.ndarray:
    """How much louder each neighbourhood is than the quiet parts, where that is significant.

    The upper quartile of 5 × 5 cells responds to a filament, but not to one compact source.
    """
    measured, share = block_mean(power, frame.support > 0, cell)
    loudness = running_quantile(measured, share > 0.3, 2, 0.75)
    usable = block_mean(power, frame.usable, cell)[1]
    quiet = np.quantile(loudness[usable >= usable.max() / 2], 0.3)
    ratio = loudness / max(quiet, 1e-300)
    phase = np.clip((ratio - RAMP[0]) / (RAMP[1] - RAMP[0]), 0, 1)
    return spread_cells(1 + phase * (ratio / TYPICAL_RATIO - 1), cell, power.shape)


def _clipped_mean(power: np.ndarray) -> float:
    """The variance of a Gaussian field from its squares, with little regard for sources."""
    level = float(np.median(power[::5])) / 0.455
    for _ in range(3):
        level = float(np.minimum(power, 9 * level).mean()) / CLIPPED_VARIANCE
    # Far below the spectrum's own prediction of 1, the map has no noise to measure.
    return max(level, 0.01)
