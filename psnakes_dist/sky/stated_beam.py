"""A band's beam as a run records it, to hold its sources against."""

import math
from typing import NotRequired, TypedDict

import numpy as np
from scipy.special import j0

from psnakes_dist.model.beams import FWHM_PER_SIGMA, GaussianBeam, gaussian_transfer
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.geometry.projection import Grid

REACH, NODES = 3.0, 61  # of the profile, in FWHM


class StatedBeam(TypedDict):
    """Sizes are FWHM, in arcmin."""

    kind: str  # round, elliptical, or tabulated for any other
    given: float
    in_map: float  # with the pixel window, if that was added
    radii: list[float]  # in a patch's pixels
    profile: list[float]  # of a point source in a patch, averaged over angle
    learnt: NotRequired[list[float]]  # the same with the beam that was learnt, if that differs


def stated_beam(band: Band, grid: Grid) -> StatedBeam:
    """A band's beam, and the profile that it gives a point source in a patch."""
    radii = np.linspace(0, REACH * FWHM_PER_SIGMA * _sigma(band, grid), NODES).round(4).tolist()
    kind = "round" if band.beam.narrowest == band.beam.sigma else "elliptical"
    return {
        "kind": kind if isinstance(band.beam, GaussianBeam) else "tabulated",
        "given": band.given_sigma * FWHM_PER_SIGMA / ARCMIN,
        "in_map": band.beam.sigma * FWHM_PER_SIGMA / ARCMIN,
        "radii": radii,
        "profile": profile_of(band, grid, radii),
    }


def profile_of(band: Band, grid: Grid, radii: list[float]) -> list[float]:
    """A point source in a patch, averaged over angle, with a peak of 1. `radii` begin at 0."""
    eta, beam = (
        (np.arange(200) + 0.5) / (200 * _sigma(band, grid)),
        band.beam.on_grid(grid.pixel, 0.0),
    )
    angles = np.linspace(0, np.pi, 8, endpoint=False)[:, None]
    modes = beam.transfer(eta * np.cos(angles), eta * np.sin(angles)).mean(axis=0)
    modes *= gaussian_transfer(band.smoothing(grid) ** 2, eta)
    if band.filter:
        modes *= band.filter.round_part(eta / grid.pixel)
    profile = j0(2 * np.pi * np.outer(radii, eta)) @ (modes * eta)
    return (profile / profile[0]).round(5).tolist()


def _sigma(band: Band, grid: Grid) -> float:
    return math.hypot(band.beam.sigma / grid.pixel, band.smoothing(grid))
