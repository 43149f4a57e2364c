"""Fluxes and their covariance, for components whose places and shapes are fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.band_weights import in_filter
from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import derivatives
from psnakes_dist.detection.observation.profiles import Profile
from psnakes_dist.detection.scene.residual import Residual

SAME_PLACE = 0.4  # FWHM; things that are closer cannot share out a flux, so each gets all of it
CORRELATED = 0.003  # fluxes that share less are fitted apart


class Solution(NamedTuple):
    """One entry for each component, in the patch's typical noise."""

    steps: np.ndarray  # the flux that the residual still has of it
    variances: np.ndarray  # of that, with all the others free
    alone: np.ndarray  # the same, if the others were known


def solve_fluxes(residual: Residual, components: Sequence[Component]) -> Solution:
    """F⁻¹ tᵀw, with F = tᵀN⁻¹t for templates t of unit flux. Their own fluxes are not used."""
    shapes, profile = np.array([own[:7] for own in components], float), residual.psf.profile
    reach = residual.response.reach(CORRELATED) + 3 * np.add.outer(shapes[:, 2], shapes[:, 2])
    near = np.hypot(*(shapes[:, None, :2] - shapes[:, :2]).T) < reach
    normal, light = np.zeros(near.shape), np.empty(residual.maps.shape)
    for at, own in enumerate(components):
        light[:] = 0
        # A source is painted only as far as it matters, so this one is made bright.
        bright = own._replace(flux=residual.flux_error(own.radius, 1.0) / CORRELATED**2)
        residual.weights.lights.add(light, bright, 1.0)
        residual.weights.lights.forget(bright)
        others = np.flatnonzero(near[at, : at + 1])
        normal[at, others] = normal[others, at] = _seen(
            in_filter(residual.psf.spectrum, light), shapes[others], profile
        )
    covariance = np.linalg.inv(normal + 1e-9 * np.diag(normal.diagonal()))
    steps = covariance @ _seen(residual.likelihood.weighted, shapes, profile)
    return Solution(steps, np.abs(covariance.diagonal()), 1 / normal.diagonal())


def _seen(image: np.ndarray, shapes: np.ndarray, profile: Profile) -> np.ndarray:
    """Σ t · image for unit flux, for components as the rows of an array."""
    values = sums(image[None], profile, np.ascontiguousarray(shapes[:, :3]))[:, 0]
    for at in np.flatnonzero(shapes[:, 4:6].any(axis=1)).tolist():
        own = Component(*shapes[at].tolist())
        values[at] = derivatives(image, *own.place, own.spread(profile.base))[0, 0]
    return values


def stand_ins(points: np.ndarray, fwhm: float) -> list[int]:
    """For each of some points, the first one that is at the same place and stands for itself."""
    together = np.linalg.norm(points[:, None] - points, axis=-1) < SAME_PLACE * fwhm
    first = list(range(len(points)))
    for at, near in enumerate(together):
        first[at] = next(other for other in np.flatnonzero(near).tolist() if first[other] == other)
    return first
