"""Maps that have been through a matched filter already: ACT's ρ and κ, with flux = ρ / κ.

For a beam B in noise N, a point in such a map has the transform B² / N. So has the power of the
map's own noise, which therefore tells the shape of its sources.
"""

import math

import numpy as np
from scipy import ndimage

from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import FWHM_PER_SIGMA, gaussian_transfer
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.projection import Grid, Plane

SIDE, PLACES, RINGS = 256, 4, 24  # pixels of a square; the squares; and the bins of their power
BRIGHT = 5.0  # S/N, around which the map is not used
FAINTEST_BEAM = 0.005  # a share of its peak, beyond which the filter is not measured


def filter_of(band: Band) -> MapFilter:
    """What turns the band's beam into the shape of its sources, and keeps their peaks."""
    sigma = band.beam.sigma
    grid = Grid(SIDE, max(band.map.spacing, FWHM_PER_SIGMA * sigma / 4))
    eta = np.hypot(np.fft.fftfreq(SIDE, grid.pixel)[:, None], np.fft.rfftfreq(SIDE, grid.pixel))
    last = min(math.sqrt(-math.log(FAINTEST_BEAM) / 2) / (math.pi * sigma), 0.5 / grid.pixel)
    places = band.some_places()[:PLACES]
    power = sum((_power(band, Plane.facing(own), grid) for own in places), np.zeros(eta.shape))
    if not power.any():
        raise InputError(f"{band.name} is blank, or its kappa is. Check the two files.")
    used, rings = eta < last, (RINGS * eta / last).astype(int)
    response = gaussian_transfer(sigma**2 + 2 * (band.smoothing(grid) * grid.pixel) ** 2, eta)
    count, middles, values = (
        np.bincount(rings[used], own) for own in (None, eta[used], (power / response)[used])
    )
    # The lowest ring has few modes, and all that has leaked from the map's edges and its level.
    values[0] = count[0] * min(values[:2] / count[:2])
    found = MapFilter().with_round_part(middles / count, values / count)
    dense = np.linspace(0, last, 500)
    weights = dense * band.beam.transfer(dense, np.zeros(1))
    kept = np.average(found.round_part(dense), weights=weights)
    return found.with_round_part(middles / count, values / count / kept)


def _power(band: Band, plane: Plane, grid: Grid) -> np.ndarray:
    """Of the S/N in one square, away from its edges and its sources."""
    cut = band.cut_out(band.pixels_for(plane, grid), plane, grid, True)
    flux, coverage, variance = cut.layers
    if not (valid := coverage > 0.99).any():
        return np.zeros(1)
    snr = np.where(valid, flux + cut.level, 0) / np.sqrt(np.where(valid, variance, 1))
    snr /= 1.48 * np.median(np.abs(snr[valid])) or 1.0
    reach = round(2 * FWHM_PER_SIGMA * band.beam.sigma / grid.pixel)
    quiet = ndimage.minimum_filter(valid & (np.abs(snr) < BRIGHT), 4 * reach + 1, mode="constant")
    window = ndimage.gaussian_filter(quiet * 1.0, reach / 2)
    snr -= np.average(snr, weights=window + 1e-30)
    return np.abs(np.fft.rfft2(snr * window)) ** 2
