"""A band's beam as a run records it, to hold its sources against."""

import math
from typing import TypedDict

import numpy as np
from scipy.special import j0

from psnakes_dist.model.beams import FWHM_PER_SIGMA, GaussianBeam, gaussian_transfer
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.geometry.projection import Grid

REACH, NODES = 3.0, 61  # of the profile, in FWHM


class StatedBeam(TypedDict):
    """Sizes are FWHM, in arcmin."""

    kind: str  # round, elliptical or tabulated
    given: float
    in_map: float  # with the pixel window, if that was added
    resolved: bool  # whether the pixels are fine enough to show its size
    radii: list[float]  # in a patch's pixels
    profile: list[float]  # of a point source in a patch, averaged over angle


def stated_beam(band: Band, grid: Grid) -> StatedBeam:
    """A band's beam, and the profile that it gives a point source in a patch."""
    beam, smoothing = band.painted_beam.on_grid(grid.pixel, 0.0), band.smoothing(grid)
    sigma = math.hypot(band.beam.sigma / grid.pixel, smoothing)
    eta = (np.arange(200) + 0.5) / (200 * sigma)
    angles = np.linspace(0, np.pi, 8, endpoint=False)[:, None]
    modes = beam.transfer(eta * np.cos(angles), eta * np.sin(angles)).mean(axis=0)
    radii = np.linspace(0, REACH * FWHM_PER_SIGMA * sigma, NODES)
    profile = j0(2 * np.pi * np.outer(radii, eta)) @ (
        modes * gaussian_transfer(smoothing**2, eta) * eta
    )
    kind = "round" if band.beam.narrowest == band.beam.sigma else "elliptical"
    return {
        "kind": kind if isinstance(band.beam, GaussianBeam) else "tabulated",
        "given": band.given_sigma * FWHM_PER_SIGMA / ARCMIN,
        "in_map": band.beam.sigma * FWHM_PER_SIGMA / ARCMIN,
        "resolved": FWHM_PER_SIGMA * band.given_sigma > 1.2 * math.sqrt(band.map.pixel_area),
        "radii": radii.round(4).tolist(),
        "profile": (profile / profile[0]).round(5).tolist(),
    }
