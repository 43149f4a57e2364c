"""What a task does to one patch, in order: cut, detect, put on the sky, and take pictures."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.plan.plan import Plan
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.results import Found, PatchResult
from psnakes_dist.survey.patch.band_sets import band_sets
from psnakes_dist.survey.patch.coverage import CoreCoverage
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE, CutPatch, cut_patch
from psnakes_dist.survey.patch.placing import put_on_sky
from psnakes_dist.survey.patch.preload import compile_detector
from psnakes_dist.survey.patch.search import search_patch
from psnakes_dist.survey.patch.site import Site
from psnakes_dist.survey.patch.thumbnails import images_of, pictures_of


@one_blas_thread()
def process_patch(
    plan: Plan,
    manifest: Manifest,
    index: int,
    seconds: dict[str, float],
    cut: CutPatch | None = None,
) -> Found:
    """All that is stored of patch `index`, which may have been `cut` already.

    The time of each stage is added to `seconds`.
    """
    site, observation, recipe = Site(plan.layout, index), plan.observation, plan.recipe
    compile_detector()
    with timed(seconds, "tiling"):
        layers, spikes, level = cut = cut or cut_patch(site, observation)
    if layers is None:
        return Found(PatchResult.empty(plan.candidate_dtype, len(plan.detectors)))
    with timed(seconds, "detection"):
        sets, searchable = band_sets(observation, site.grid, layers[1] > VALID_COVERAGE)
        core = CoreCoverage(site, plan.regions, sets, searchable)
        searches = search_patch(site, observation, plan.detectors, cut, core, recipe.seed)
        result = put_on_sky(site, observation, searches, core, spikes, plan.candidate_dtype)
    with timed(seconds, "storing"):
        images = images_of(layers, level, result.maps)
        pictures = pictures_of(site, layers, images, result.candidates, recipe, manifest)
    maps = result.maps[:2] if result.maps is not None and plan.outputs.keeps_filtered_maps else None
    return Found(result._replace(maps=maps), layers, pictures)


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Add the block's wall time to that of a `stage`."""
    start = time.perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start
