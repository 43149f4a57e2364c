"""Forced photometry in one patch."""

from dataclasses import replace

import numpy as np

from psnakes_dist.catalogue.candidates import (
    BLEND_DISTANCE,
    CLEAR_SURROUNDINGS,
    STOKES_VALUES,
    put_bands,
)
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.plan.observation import Observation
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.survey.patch.band_sets import band_sets, members, set_at
from psnakes_dist.survey.patch.cutting import LEAST_SUPPORT, VALID_COVERAGE, as_patch
from psnakes_dist.survey.patch.polarimetry import Polarimeter
from psnakes_dist.survey.patch.site import Site

_FLUXES = ("flux", "flux_err", "reference_flux", "reference_error", "area")  # as in `Forced`


def unmeasured(observation: Observation, count: int) -> np.ndarray:
    """Records of NaN for so many places. Fluxes are in the first map's unit times steradians."""
    dtype = np.dtype(
        [
            ("radius", float),  # arcmin
            *((name, float) for name in _FLUXES),
            ("band_fluxes", float, (2, len(observation.bands))),
            ("band_covariance", float, (len(observation.bands),) * 2),
            ("common_error", float),
            ("stokes", float, (len(observation.polarised), STOKES_VALUES)),
            ("flags", float),
        ]
    )
    return np.full(count, np.nan, dtype)


def forced_at(
    plan: Plan, index: int, layers: np.ndarray, vectors: np.ndarray, radii_arcmin: np.ndarray
) -> np.ndarray:
    """A record for each of these directions. It is NaN where the patch's `layers` have no data."""
    site, observation, seed = Site(plan.layout, index), plan.observation, plan.recipe.seed
    rows, pixel = unmeasured(observation, len(vectors)), site.grid.pixel
    x, y = map(site.grid.to_pixels, site.plane.project(vectors))
    sets = set_at(band_sets(observation, site.grid, layers[1] > VALID_COVERAGE)[0], x, y)
    polarimeter, (model, method) = Polarimeter(site, observation.bands), plan.detectors[0]
    for bits in np.unique(sets).tolist():
        if not observation.can_search(used := members(bits)):
            continue
        patch = as_patch(site, observation, layers, used)
        rng = np.random.default_rng([seed, index, 0])
        findings = detect_patch(patch, model, replace(method, large_sources=False), rng)
        if findings is None:
            continue
        forced = findings.forced(x, y, radii_arcmin * ARCMIN / pixel)
        own = (sets == bits) & (forced.support > LEAST_SUPPORT)
        rows["radius"][own] = forced.radius[own] * pixel / ARCMIN
        for name in _FLUXES:
            rows[name][own] = getattr(forced, name)[own] * pixel**2
        rows["area"][own] /= observation.bands[0].peak_ratios(site.plane, vectors[own])
        put_bands(
            some := rows[own], forced.band_fluxes[own], forced.band_covariance[own], used, site.grid
        )
        rows[own] = some
        rows["flags"][own] = Flag.BLENDED * (forced.neighbour[own] < BLEND_DISTANCE)
        rows["flags"][own] += Flag.NEAR_EDGE * (forced.surroundings[own] < CLEAR_SURROUNDINGS)
        if observation.polarised:
            shapes = [
                Component(*row) for row in np.c_[x, y, forced.radius, forced.flux][own].tolist()
            ]
            rows["stokes"][own] = polarimeter.at(shapes, findings.components(), model)
    return rows
