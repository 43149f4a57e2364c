"""Pixels that hold a number and no data: fills of one value, and those without weight."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psnakes_dist.io.fits_file import Column
from psnakes_dist.sky.maps.pixels import Pixels, SkyMap

# Rounded noise fills a square with one value at one place in e to this power.
LN_RARITY = 14.0
SMALLEST_FILL = 2.0  # FWHM on a side. A saturated peak is smaller, and is left to the detector
# Times the typical variance. Such a pixel adds nothing, and pipelines mark junk with far more.
WEIGHTLESS = 1e6
ALONG_ROW = np.arange(1, 17)  # pixels to each side, that tell a rounded zero from a fill


class Depth(NamedTuple):
    """A map whose `power` is a variance: 1, or 2 for errors, or −1 for weights and hits."""

    map: SkyMap
    power: int
    ceiling: float = math.inf  # of the variance; above it, a pixel has no weight

    @classmethod
    def of(cls, sky_map: SkyMap, power: int) -> "Depth":
        """With the ceiling that a sample of the map gives."""
        known = cls(sky_map, power).variance(sky_map.column.sample())
        known = known[~np.isnan(known)]
        # The mark for junk is the largest value, and may be in most of the pixels.
        lower = known[known < known.max(initial=0)]
        known = lower if len(lower) > 0.01 * len(known) else known
        return cls(sky_map, power, WEIGHTLESS * float(np.median(known)) if len(known) else math.inf)

    def variance(self, values: np.ndarray) -> np.ndarray:
        """From values of the map. It is NaN where they give a pixel no weight."""
        variance = np.where(values > 0, values, np.nan) ** self.power
        variance[variance > self.ceiling] = np.nan
        return variance


def blank_fills(values: np.ndarray, pixels: Pixels, fwhm: float, cell: float) -> None:
    """Set to NaN each area of one value; and every zero, unless the values are rounded.

    Args:
        values: Of the `pixels`, in the file's order. They are changed in place.
        fwhm: Of the beam, over which the noise may be correlated, in radians.
        cell: A length in radians that is no less than the pixels' spacing.
    """
    if not values.all():
        sizes = np.abs(values[np.abs(values) > 0])
        if not len(sizes) or np.count_nonzero(sizes == sizes.min()) <= 3:
            values[values == 0] = np.nan
    fwhm_cells, repeats = max(fwhm / cell, 2.0), values[1:] == values[:-1]
    if np.count_nonzero(repeats) < fwhm_cells**2:
        return
    # How often noise comes back to a value that it has just left. Twice that is at least the share
    # of the commonest value, and takes no count of the fills.
    left = ~repeats[:-1] & ~np.isnan(values[:-2] + values[1:-1] + values[2:])
    common = np.clip(2 * np.sum(left & (values[2:] == values[:-2])) / (left.sum() + 1), 1e-9, 0.95)
    side = fwhm_cells * max(math.sqrt(LN_RARITY / -math.log(common)), SMALLEST_FILL)
    flat = _in_flat_squares(values, pixels, cell, int(side) | 1)
    if flat.any() and not _fades_into(values, values[flat][0]):
        values[flat] = np.nan


def _fades_into(values: np.ndarray, level: float) -> bool:
    """Whether `level` is the sky of a map without noise: its sources' tails end in rounding."""
    others = values[np.abs(values - level) > 0]
    return bool(np.sum(np.abs(others - level) < 1e-5 * abs(level)) > 0.05 * len(others))


def _in_flat_squares(values: np.ndarray, pixels: Pixels, cell: float, side: int) -> np.ndarray:
    """Whether each pixel is in a square of `side` cells that has one value, or at its rim."""
    cells = tuple(((axis - axis.min()) / cell).astype(int) for axis in (pixels.y, pixels.x))
    shape = tuple(int(axis.max()) + 1 for axis in cells)
    highest, lowest = np.full(shape, -np.inf), np.full(shape, np.inf)
    np.fmax.at(highest, cells, values)
    np.fmin.at(lowest, cells, values)
    flat = ndimage.maximum_filter(highest, side) == ndimage.minimum_filter(lowest, side)
    # A square that lies nearly all outside the data may be flat by chance.
    flat &= ndimage.uniform_filter(np.isfinite(highest).astype(float), side) > 2 / side
    inside, beside = (ndimage.maximum_filter(flat, own)[cells] for own in (side, side + 2))
    # A cell at the rim holds data too.
    beside[beside] = np.isin(values[beside], np.unique(values[inside]))
    return inside | beside


def has_values(column: Column, index: np.ndarray) -> np.ndarray:
    """Whether single pixels hold data. An index of −1 does not.

    A zero does if there are other values on both sides of it, and they are rounded.
    """
    values = np.where(index >= 0, column.read(np.maximum(index, 0)), np.nan)
    valued, zero = np.abs(values) > 0, values == 0
    near = (index[zero, None, None] + [ALONG_ROW, -ALONG_ROW]).clip(0, len(column) - 1)
    sizes = np.nan_to_num(np.abs(column.read(near)))
    ranked = np.sort(sizes.reshape(len(sizes), 2 * len(ALONG_ROW)))
    valued[zero] = sizes.any(axis=2).all(axis=1) & (
        (np.diff(ranked) == 0) & (ranked[:, 1:] > 0)
    ).any(axis=1)
    return valued
