"""The bands that each place of a patch is searched with, as bits from the first map's on."""

import math

import numpy as np

from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.observation import Observation
from psnakes_dist.sky.geometry.projection import Grid

# In a band's FWHM. A narrower gap in it is a hole in all the bands, which saves a search. Within
# the margin of a wider one, a source would be cut by its edge, so the band is left out there too.
WIDEST_HOLE, MARGIN = 3.0, 0.85


def members(bits: int) -> list[int]:
    """The numbers of the bands in a set."""
    return [band for band in range(bits.bit_length()) if bits >> band & 1]


def as_bits(has: np.ndarray) -> np.ndarray:
    """From (band, ...) truths."""
    return np.tensordot(1 << np.arange(len(has)), has, 1)


def searchable(observation: Observation, bits: np.ndarray) -> np.ndarray:
    """Whether each of an array of sets has enough bands to be searched."""
    return np.isin(
        bits, [own for own in np.unique(bits).tolist() if observation.can_search(members(own))]
    )


def band_sets(
    observation: Observation, grid: Grid, valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The set at each pixel, and whether it can be searched there. `valid` is (band, y, x)."""
    covered = np.asarray(valid.any(axis=0))
    if len(valid) == 1 or (valid == covered).all():
        return np.full(covered.shape, (1 << len(valid)) - 1), covered
    from scipy.ndimage import maximum_filter, minimum_filter

    gaps, margins = [], []
    for band, own in zip(observation.bands, valid, strict=True):
        fwhm = FWHM_PER_SIGMA * math.hypot(band.beam.sigma / grid.pixel, band.smoothing(grid))
        side = 2 * round(WIDEST_HOLE * fwhm / 2) + 1
        wide = minimum_filter(covered & ~own, side)
        margins.append(maximum_filter(wide, side + 2 * round(MARGIN * fwhm)))
        # A gap's corners are part of it, though no square fits them.
        gaps.append(maximum_filter(wide, 3 * side) & ~own)
    sets = as_bits(~(np.array(margins) | gaps))
    sets = np.where(searchable(observation, sets), sets, as_bits(~np.array(gaps)))
    return sets, searchable(observation, sets) & (sets & ~as_bits(valid) == 0)


def set_at(sets: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The set at the pixel nearest to each place. `sets` is (y, x)."""
    row, column = np.rint([y, x]).astype(int).clip(0, len(sets) - 1)
    return sets[row, column]
