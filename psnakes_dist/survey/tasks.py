"""The tasks that learn the beams and search. Each is safe to repeat, and writes its own results."""

import logging
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.errors import RESUME, JobInputError, RunError, describe_error, is_disk_full
from psnakes_dist.store.jobs import (
    MOST_TRIES,
    FatalWorkError,
    Job,
    StoppedError,
    counting_tries,
    failures,
    record_failure,
    trying,
)
from psnakes_dist.store.results import Found
from psnakes_dist.store.shards import finished_patches
from psnakes_dist.survey.beams.probing import probe_patch
from psnakes_dist.survey.beams.rounds import Learning, Probed, Probes, after_round, probed
from psnakes_dist.survey.epochs.pipeline import process_epochs
from psnakes_dist.survey.patch.pipeline import process_patch, timed
from psnakes_dist.survey.patch.site import Site
from psnakes_dist.survey.reduce.searched_cells import Cells, holes_in
from psnakes_dist.survey.work import LARGER, Work, stopping_the_job

logger = logging.getLogger(__name__)
STAGES = ("tiling", "detection", "storing")
KILLER = f"It killed its worker {MOST_TRIES} times, for want of memory or of wall time."
MANY_KILLERS = 4
ASK_EVERY = 0.5  # seconds between a task's looks at its job, each of which costs a bucket requests


@dataclass(frozen=True)
class Searched:
    """What a task has put in the store, which the merge may not see there at once."""

    stored: list[int] = field(default_factory=list)
    failed: dict[int, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))
    holes: dict[int, Cells] = field(default_factory=dict)  # which spare the merge some reading


def probe_patches(work: Work, learning: Learning, *patches: int) -> Probed:
    """The probes of the beams that are still in doubt."""

    def probe(index: int, bands: list[int]) -> Probes:
        if work.job.may_work():
            own = work.with_beams(learning)
            probe = partial(probe_patch, own.plan, work.plan.sigmas, index, bands)
            with suppress(FatalWorkError, StoppedError), trying(work.job, f"beam-{index}"):
                if not own.plan.epochs:
                    return work.inputs.reading(probe)
                epochs = own.epochs_in(index)
                if (layers := epochs.mean(epochs.sums()).layers) is not None:
                    return probe(layers)
        return {}

    with stopping_the_job(work):
        return probed(learning, patches, probe)


@one_blas_thread()
def end_round(work: Work, learning: Learning, batches: list[Probed]) -> Learning:
    """Fit those beams."""
    with stopping_the_job(work):
        if learning.doubted and work.job.may_work():
            learning = after_round(work.plan, learning, batches)
            store_beams(work, learning)
    return learning


def store_beams(work: Work, learning: Learning) -> None:
    """Once all are settled, so that a resumed run has the same."""
    if not learning.doubted and work.job.may_work():
        work.with_beams(learning).store.manifest.write_beams(work.job.folder)


def search_patches(work: Work, learning: Learning, *shards: range) -> Searched:
    """Cut, search and store the unfinished patches of some shards."""
    searched = Searched()
    # One catalogue has one detector: another's run is only merged.
    for shard in () if work.store.manifest.other_detector else shards:
        with stopping_the_job(work), suppress(StoppedError):
            work.job.require_work()
            _search_shard(work.with_beams(learning), shard, searched)
    return searched


def _search_shard(work: Work, shard: range, searched: Searched) -> None:
    if wanted := work.store.unfinished(shard, work.plan.outputs.keeps_filtered_maps):
        with counting_tries(work.job, f"shard-{shard.start}") as deaths:
            search = partial(_search_all, work, wanted, searched.seconds, deaths > 0)
            outcomes = search() if work.plan.epochs else work.inputs.reading(search)
            store_outcomes(work, shard, outcomes, searched)
        if KILLER in searched.failed.values():
            _stop_if_all_die(work.job)
    searched.stored.extend(index for index in shard if index not in searched.failed)


def store_outcomes(
    work: Work, shard: range, outcomes: dict[int, Found | str], searched: Searched
) -> None:
    """What was found in some of a shard's patches, or why they failed. Its others are kept."""
    work.job.require_work()
    failed = {index: own for index, own in outcomes.items() if isinstance(own, str)}
    with timed(searched.seconds, "storing"):
        work.store.write(
            shard, {at: None if isinstance(own, str) else own for at, own in outcomes.items()}
        )
        for index, own in outcomes.items():
            if not isinstance(own, str) and own.layers is not None:
                site, area = Site(work.plan.layout, index), own.result.coverage["searched"].sum()
                searched.holes[index] = holes_in(site, work.plan.observation, area, own.layers)
    for index, cause in failed.items():
        record_failure(work.job, index, cause)
    searched.failed.update(failed)


def _search_all(
    work: Work, patches: Sequence[int], seconds: dict[str, float], is_suspect: bool
) -> dict[int, Found | str]:
    """Once a shard has killed a worker, each patch's tries are counted, to find the guilty one."""
    plan, outcomes, asked = work.plan, dict[int, Found | str](), time.monotonic()
    with timed(seconds, "tiling"):
        for band in () if plan.epochs else plan.bands:
            band.fetch(partial(band.places_for, map(plan.layout.plane, patches), plan.grid))
    for index in patches:
        if time.monotonic() - asked > ASK_EVERY:
            work.job.require_work()
            asked = time.monotonic()
        try:
            with trying(work.job, index, is_suspect) if is_suspect else nullcontext():
                outcomes[index] = _search(work, index, seconds)
        except FatalWorkError:
            outcomes[index] = KILLER
    return outcomes


def _search(work: Work, index: int, seconds: dict[str, float]) -> Found | str:
    """What is found in a patch, or why it failed."""
    try:
        if work.plan.epochs:
            return process_epochs(work.epochs_in(index), seconds)
        return process_patch(work.plan, work.store.manifest, index, seconds)
    except (RunError, JobInputError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and is_disk_full(error):
            raise
        logger.info("Patch %d failed", index, exc_info=True)
        return describe_error(error)


def _stop_if_all_die(job: Job) -> None:
    """Where the workers are too small for any patch, there is no use in trying each."""
    killers = list(failures(job.folder).values()).count(KILLER)
    if killers >= MANY_KILLERS and killers > finished_patches(job.folder):
        raise RunError(f"Most patches kill their worker. {LARGER} {RESUME}")
