"""The tasks of the graph. Each is safe to repeat, and writes its own results."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from psnakes_dist.errors import RunError, describe_error
from psnakes_dist.plan.plan import Plan
from psnakes_dist.store.folder import full_disk_explained
from psnakes_dist.store.inputs import InputChangedError, Inputs
from psnakes_dist.store.jobs import HEARTBEAT, Job, record_failure
from psnakes_dist.store.results import PatchResult
from psnakes_dist.store.store import Store
from psnakes_dist.survey.patch_search import search_patch
from psnakes_dist.survey.patches import CutPatch, cut_patch
from psnakes_dist.version import DETECTOR, VERSION

if TYPE_CHECKING:
    from psnakes_dist.survey.reduction import Reduction

logger = logging.getLogger(__name__)
# What is written once the catalogue stands.
Finisher = Callable[["Reduction"], None]
_last_beat: dict[Job, float] = {}


@dataclass(frozen=True)
class Work:
    """What every task of a job needs: paths, and a few numbers about them."""

    plan: Plan
    store: Store
    job: Job
    inputs: Inputs
    finisher: Finisher | None = None
    version: str = VERSION
    detector: int = DETECTOR


def check_worker(work: Work) -> str:
    """What keeps this worker from doing the job; empty if nothing does."""
    if work.version != VERSION:
        return f"has psnakes {VERSION}, not {work.version}. Install the same version there"
    if work.detector != DETECTOR:
        return f"has detector {DETECTOR}, not {work.detector}. Install the same psnakes there"
    folder, manifest = work.job.folder, work.store.manifest
    for name, stored in manifest.inputs.items():
        if not (path := Path(name)).is_file():
            return f"cannot see the input {path}. Put it on a shared disk, under the same path"
        if path.stat().st_size != stored["size"]:
            return f"sees another file at {path}. If it was changed, put it back"
    try:
        seen = (folder.read_record() or {}).get("stamp") == manifest.stamp
        if seen:
            work.job.write("beat")
    except Exception as error:
        return (
            f"cannot use the run folder {folder.location} ({describe_error(error)}). "
            "Check its access"
        )
    return (
        ""
        if seen
        else (f"cannot see the run folder {folder.location}. Put it on a shared disk, or on S3")
    )


def search_patches(work: Work, start: int, stop: int) -> dict[str, float]:
    """Cut, search and store the unfinished patches in a range. Returns the seconds spent."""
    plan, store, seconds = work.plan, work.store, {"tiling": 0.0, "detection": 0.0, "storing": 0.0}
    with_maps = plan.outputs.keeps_filtered_maps
    with _stopping_the_job(work):
        # One catalogue has one detector: another's run is only merged.
        for index in () if store.manifest.other_detector else range(start, stop):
            if not work.job.may_work():
                break
            if store.is_finished(index, with_maps):
                continue
            try:
                cut, result = work.inputs.reading(partial(_searched, plan, index, seconds))
            except InputChangedError:
                raise
            except Exception as error:
                logger.info("Patch %d failed", index, exc_info=True)
                store.forget(index)
                record_failure(work.job, index, describe_error(error))
                continue
            if work.job.may_work():
                with _timed(seconds, "storing"):
                    store.write(index, cut.layers, result)
    return seconds


def _searched(plan: Plan, index: int, seconds: dict[str, float]) -> tuple[CutPatch, PatchResult]:
    with _timed(seconds, "tiling"):
        cut = cut_patch(plan, index)
    with _timed(seconds, "detection"):
        return cut, search_patch(plan, index, cut)


def finish(work: Work, timings: list[dict[str, float]]) -> None:
    """Merge the patches, and write the catalogue and whatever else was asked for."""
    from psnakes_dist.survey.products import write_products

    with _stopping_the_job(work):
        if not work.job.may_work():
            return
        seconds = {stage: sum(timing[stage] for timing in timings) for stage in timings[0]}
        with _timed(seconds, "merging"):
            reduction = write_products(work.plan, work.store, work.job, work.inputs)
        work.job.write("timings", seconds=seconds)
        if work.finisher is not None:
            work.finisher(reduction)
        work.job.end("done")


@contextmanager
def _stopping_the_job(work: Work) -> Iterator[None]:
    """Check the worker and give a sign of life now and then. An error here is the whole job's."""
    try:
        with full_disk_explained(work.job.folder):
            due = time.monotonic() - _last_beat.get(work.job, -HEARTBEAT) >= HEARTBEAT
            if due and work.job.may_work():
                if problem := check_worker(work):
                    raise RunError(f"A worker {problem}.")
                _last_beat[work.job] = time.monotonic()
            yield
    except Exception as error:
        work.job.stop_for(error)
        raise


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start
