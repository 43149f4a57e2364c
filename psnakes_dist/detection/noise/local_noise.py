"""How the noise of the filtered map varies across a patch.

Two things move it: the survey's depth, and emission that a stationary spectrum cannot describe.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.noise.spectra.cells import (
    block_power,
    quantile,
    running_quantile,
    smooth_alike,
    spread_cells,
)
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.kernels.statistics import clipped_squares

DEPTH_CELL = 8
EXCESS_CELL, HOLE_MARGIN = 5.0, 1.5  # peak widths
# A neighbourhood's power over that of the patch's quiet parts. Gaussian noise gives about 1.1,
# and stays below the ramp, across which the excess is phased in.
TYPICAL_RATIO, RAMP = 1.1, (1.8, 2.2)
SKY_SHARES = np.r_[0, np.geomspace(0.03, 30, 19), 1e4]  # that are tried, over the instrument's
CLIPPED_VARIANCE = 0.99501  # the mean of min(ν², 9) for a unit Gaussian


class LocalNoise(NamedTuple):
    """The variance of ν in each pixel, and the factor of it that is not Gaussian background."""

    variance: np.ndarray
    excess: np.ndarray
    rms: np.ndarray | float  # in single precision, as the maps of ν are
    pattern: np.ndarray | None = None  # the factor of the variance that follows the depth

    @classmethod
    def even(cls, variance: float, shape: tuple[int, ...]) -> "LocalNoise":
        return cls(
            np.broadcast_to(variance, shape), np.broadcast_to(1.0, shape), float(variance) ** 0.5
        )


class LocalPower:
    """The power of a filtered map around each of its cells, and in its quiet parts.

    It is the upper quartile of 5 × 5 cells, which responds to a filament, but not to one source.
    """

    def __init__(self, snr: np.ndarray, apodised: ApodisedPatch, peak_width: float):
        self.snr, self.peak_width, self.cell = snr, peak_width, _cell(peak_width)
        self._apodised, self.valid = apodised, apodised.valid

    @cached_property
    def cells(self) -> np.ndarray:
        measured, share = block_power(self.snr, self.valid, self.cell)
        return running_quantile(measured.astype(np.float32), share > 0.3, 2, 0.75)

    @cached_property
    def quiet(self) -> float:
        usable = block_power(self.snr, self._apodised.usable, self.cell)[1]
        return max(quantile(self.cells[usable >= usable.max() / 2], 0.3), 1e-30)

    @property
    def is_even(self) -> bool:
        return bool(self.cells.max() <= RAMP[0] * self.quiet)

    def of(self, snr: np.ndarray) -> "LocalPower":
        return LocalPower(snr, self._apodised, self.peak_width)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """In the cells of some places."""
        return self.cells[y.astype(int) // self.cell, x.astype(int) // self.cell]


def local_noise(
    local: LocalPower, depth: np.ndarray | None, apodised: ApodisedPatch, inflation: float = 1.0
) -> LocalNoise:
    """Measure the variance of a filtered map, given a pattern of instrument noise."""
    snr, peak_width, pattern = local.snr, local.peak_width, None
    if depth is not None:
        pattern = _mix_with_sky(snr, depth, apodised.usable, local.cell)
        local = local.of(snr := snr / np.sqrt(pattern, dtype=snr.dtype))
    if (excess := _excess(local)) is None:
        even = even_noise(snr, apodised, peak_width, inflation)
        if pattern is None:
            return even
        variance, excess = even.variance * pattern, even.excess
    else:
        quiet = apodised.clear_of_holes(round(HOLE_MARGIN * peak_width))
        calm = quiet & (excess < 1.01)
        variance = excess * (inflation * _clipped_variance(snr, calm if calm.any() else quiet))
        variance = variance if pattern is None else variance * pattern
    return LocalNoise(variance, excess, np.sqrt(variance, dtype=snr.dtype), pattern)


def even_noise(
    snr: np.ndarray, apodised: ApodisedPatch, peak_width: float, inflation: float
) -> LocalNoise:
    """The same, where one level serves the whole patch."""
    quiet = apodised.clear_of_holes(round(HOLE_MARGIN * peak_width))
    return LocalNoise.even(inflation * _clipped_variance(snr, quiet), snr.shape)


def with_own_pattern(
    power: np.ndarray, pattern: np.ndarray, apodised: ApodisedPatch, peak_width: float
) -> np.ndarray:
    """A coarser filter's `power`, which has been divided by the `pattern` of the usual one.

    It passes more of the sky, so it follows the depth less, and deep parts would seem loud.
    """
    raw = power * pattern
    return raw / _mix_with_sky(np.sqrt(raw), pattern, apodised.usable, _cell(peak_width))


def depth_from_variance(
    variances: np.ndarray, shares: np.ndarray, apodised: ApodisedPatch, peak_width: float
) -> np.ndarray:
    """The bands' pixel variances, averaged by their `shares` of a filter and over its width."""
    from scipy.ndimage import gaussian_filter

    total, weight = np.zeros(apodised.shape), np.zeros(apodised.shape)
    for variance, share in zip(variances, shares / shares.max() + 1e-3, strict=True):
        known = np.isfinite(variance) & (variance > 0) & apodised.valid
        if known.any():
            total += share * np.where(known, variance / np.median(variance[known][::5]), 0.0)
            weight += share * known
    return (gaussian_filter(total, peak_width) + 1e-9) / (
        gaussian_filter(weight, peak_width) + 1e-9
    )


def depth_from_data(
    whitened: np.ndarray, passband: np.ndarray, apodised: ApodisedPatch
) -> np.ndarray | None:
    """The pattern of instrument noise, or None if it is even.

    Most modes of the whitened map are small-scale instrument noise, so it has several times the
    samples of the filtered map. The averaging grows in steps, and stops at steps in depth.
    """
    power, share = block_power(whitened, apodised.usable, DEPTH_CELL)
    typical = quantile(power[share >= share.max() / 2], 0.5)
    if not typical > 0:
        return None
    power, passed = np.maximum(power / typical, 1e-6), passband[::4, ::4] ** 2
    samples = share * DEPTH_CELL**2 * np.mean(passed) ** 2 / np.mean(passed**2)
    guide, guide_samples = np.log(power), samples
    power = power.astype(np.float32)
    for half in (1, 2, 4):
        guide, guide_samples = smooth_alike(power, samples, guide, guide_samples, half)
    spread = quantile(guide[share > 0], 0.98) - quantile(guide[share > 0], 0.02)
    if spread < 8 * np.sqrt(2 / quantile(guide_samples[share > 0], 0.5)):
        return None
    from scipy import ndimage

    # A cell on a step, or one outside the usable area, takes after its louder neighbours.
    nearest = ndimage.distance_transform_edt(
        share == 0, return_distances=False, return_indices=True
    )
    depth = np.exp(guide)[tuple(nearest)]
    depth = np.maximum(depth, ndimage.uniform_filter(depth, 3, mode="nearest"))
    return spread_cells(depth, DEPTH_CELL, whitened.shape)


def _cell(peak_width: float) -> int:
    return max(round(EXCESS_CELL * peak_width), 4)


def _mix_with_sky(snr: np.ndarray, depth: np.ndarray, usable: np.ndarray, cell: int) -> np.ndarray:
    """Depth plus the constant, for the sky's own variance, that best predicts `snr`²."""
    measured, share = block_power(snr, usable, cell)
    used = share >= share.max() / 2
    predicted = block_power(np.sqrt(depth, dtype=snr.dtype), usable, cell)[0][used]
    typical = quantile(predicted, 0.5)
    constants = typical * SKY_SHARES
    misfit = np.log((measured[used] + 1e-300) / (predicted + constants[:, None]))
    middle = np.partition(misfit, half := misfit.shape[1] // 2, axis=1)[:, half, None]
    scatter = np.abs(misfit - middle).clip(max=2.0)
    constant = constants[np.argmin(np.sum(scatter**2, axis=1))]
    return (depth + constant) / (typical + constant)


def _excess(local: LocalPower) -> np.ndarray | None:
    """How much louder each neighbourhood is than the quiet parts; None if none is clearly so."""
    if local.is_even:
        return None
    ratio = local.cells / (TYPICAL_RATIO * local.quiet)
    phase = np.clip((ratio * TYPICAL_RATIO - RAMP[0]) / (RAMP[1] - RAMP[0]), 0, 1)
    return spread_cells(1 + phase * (ratio - 1), local.cell, local.snr.shape)


def _clipped_variance(snr: np.ndarray, used: np.ndarray) -> float:
    """The variance of a Gaussian field, with little regard for the sources in it."""
    some = snr[::3, ::3][used[::3, ::3]]
    level = quantile(some**2, 0.5) / 0.455 if len(some) else 1.0
    for _ in range(2):
        count, squares = clipped_squares(snr, used, 9 * level)
        level = squares / max(count, 1) / CLIPPED_VARIANCE
    # Far below the spectrum's own prediction of 1, the map has no noise to measure.
    return max(level, 0.01)
