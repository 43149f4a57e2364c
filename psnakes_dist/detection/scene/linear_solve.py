"""Fluxes and their covariance, for components whose places and shapes are fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from psnakes_dist.detection.likelihood.band_weights import in_filter
from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import derivatives
from psnakes_dist.detection.observation.profiles import Profile
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.kernels.banded import solve_banded

SAME_PLACE = 0.4  # FWHM; things that are closer cannot share out a flux, so each gets all of it
CORRELATED = 0.003  # fluxes that share less are fitted apart


class Solution(NamedTuple):
    """One entry for each component, in the patch's typical noise."""

    steps: np.ndarray  # the flux that the residual still has of it
    variances: np.ndarray  # of that, with all the others free
    alone: np.ndarray  # the same, if the others were known


def solve_fluxes(residual: Residual, components: Sequence[Component]) -> Solution:
    """F⁻¹ tᵀw, with F = tᵀN⁻¹t for templates t of unit flux. Their own fluxes are not used."""
    # From the top of the patch down, so that those which overlap are near each other in F.
    order = np.argsort([own.y for own in components], kind="stable")
    shapes, profile = np.array([own[:7] for own in components], float)[order], residual.psf.profile
    reach, tree = residual.response.reach(CORRELATED) + 3 * shapes[:, 2], KDTree(shapes[:, :2])
    widest, light = 3 * shapes[:, 2].max(), np.empty(residual.maps.shape)
    columns, values = list[np.ndarray](), list[np.ndarray]()
    for at, own in enumerate(components[number] for number in order):
        light[:] = 0
        # A source is painted only as far as it matters, so this one is made bright.
        bright = own._replace(flux=residual.flux_error(own.radius, 1.0) / CORRELATED**2)
        residual.weights.lights.add(light, bright, 1.0)
        residual.weights.lights.forget(bright)
        near = np.array(tree.query_ball_point(own.place, reach[at] + widest, return_sorted=True))
        near = near[near <= at]
        near = near[np.hypot(*(shapes[near, :2] - own.place).T) < reach[at] + 3 * shapes[near, 2]]
        columns.append(near.astype(np.int32))
        values.append(_seen(in_filter(residual.psf.spectrum, light), shapes[near], profile))
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    normal = sparse.csr_array((np.concatenate(values), np.concatenate(columns), starts))
    del columns, values
    alone = 1 / normal.diagonal()
    normal.data[starts[1:] - 1] *= 1 + 1e-9
    steps, variances = solve_banded(normal, _seen(residual.likelihood.weighted, shapes, profile))
    return Solution(*np.array([steps, np.abs(variances), alone])[:, np.argsort(order)])


def _seen(image: np.ndarray, shapes: np.ndarray, profile: Profile) -> np.ndarray:
    """Σ t · image for unit flux, for components as the rows of an array."""
    values = sums(image[None], profile, np.ascontiguousarray(shapes[:, :3]))[:, 0]
    for at in np.flatnonzero(shapes[:, 4:6].any(axis=1)).tolist():
        own = Component(*shapes[at].tolist())
        values[at] = derivatives(image, *own.place, own.spread(profile.base))[0, 0]
    return values


def stand_ins(points: np.ndarray, fwhm: float) -> list[int]:
    """For each of some points, the first one that is at the same place and stands for itself."""
    tree, first = KDTree(points), np.full(len(points), -1)
    for at, point in enumerate(points):
        if first[at] < 0:
            near = np.array(tree.query_ball_point(point, SAME_PLACE * fwhm))
            first[near[first[near] < 0]] = at
    return first.tolist()
