"""The tasks of the graph. Each is safe to repeat, and writes its own results."""

import logging
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.errors import RESUME, RunError, describe_error, is_disk_full
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import with_learnt
from psnakes_dist.store.epochs import EpochStore
from psnakes_dist.store.folder import STORE, Folder, Record, comes_to_show, full_disk_explained
from psnakes_dist.store.inputs import InputChangedError, Inputs
from psnakes_dist.store.jobs import (
    HEARTBEAT,
    MOST_TRIES,
    FatalWorkError,
    Job,
    StoppedError,
    failures,
    finished_patches,
    record_failure,
    trying,
)
from psnakes_dist.store.manifest import stored_digest
from psnakes_dist.store.outputs import CATALOGUE
from psnakes_dist.store.store import Store
from psnakes_dist.survey.beams.probing import probe_patch
from psnakes_dist.survey.beams.rounds import Learning, Probed, Probes, after_round, probed
from psnakes_dist.survey.epochs.mean import Epochs
from psnakes_dist.survey.epochs.pipeline import process_epochs
from psnakes_dist.survey.patch.pipeline import process_patch, timed
from psnakes_dist.survey.patch.site import Site
from psnakes_dist.version import DETECTOR, VERSION

if TYPE_CHECKING:
    from psnakes_dist.survey.reduce.reduction import Reduction

logger = logging.getLogger(__name__)
# What is written once the catalogue stands.
Finisher = Callable[["Reduction"], None]
STAGES = ("tiling", "detection", "storing")
KILLER = f"It killed its worker {MOST_TRIES} times, for want of memory or of wall time."
LARGER = "Give the workers more memory, or on a queue more cluster.walltime."
MANY_KILLERS = 4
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
    _with_beams: dict[str, "Work"] = field(default_factory=dict, compare=False)

    def with_beams(self, learning: Learning) -> "Work":
        """It is made once in each process, since a plan keeps what it has worked out."""
        if self.plan.learnt is not None:
            return self
        if (key := learning.key) not in self._with_beams:
            plan = self.inputs.reading(lambda: with_learnt(self.plan, learning.beams))
            store = Store(self.store.folder, self.store.manifest.with_beams_of(plan))
            self._with_beams[key] = replace(self, plan=plan, store=store, _with_beams={})
        return self._with_beams[key]

    def epochs_in(self, index: int) -> Epochs:
        site = Site(self.plan.layout, index)
        return Epochs(self.plan, site, EpochStore(self.store), self.inputs, self.job)


@dataclass(frozen=True)
class Searched:
    """What a task has put in the store, which the merge may not see there at once."""

    stored: list[int] = field(default_factory=list)
    failed: dict[int, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))


class Outcome(NamedTuple):
    """The same, from the merge to the client."""

    ending: Record
    checksum: int  # of the catalogue


def check_version(work: Work) -> str:
    """How this worker's psnakes differs from the client's; empty if it does not."""
    if work.version != VERSION:
        return f"has psnakes {VERSION}, not {work.version}. Install the same version there"
    if work.detector != DETECTOR:
        return f"has detector {DETECTOR}, not {work.detector}. Install the same psnakes there"
    return ""


def check_worker(work: Work) -> str:
    """What keeps this worker from doing the job; empty if nothing does."""
    if problem := check_version(work):
        return problem
    folder, manifest = work.job.folder, work.store.manifest
    for name, stored in manifest.inputs.items():
        if not (path := Path(name)).is_file():
            return f"cannot see the input {path}. Put it on a shared disk, under the same path"
        if path.stat().st_size != stored["size"]:
            return f"sees another file at {path}. If it was changed, put it back"
    try:
        seen = folder.exists(STORE) and comes_to_show(
            lambda: stored_digest(folder) == manifest.digest
        )
        if seen:
            work.job.write("beat")
    except Exception as error:
        if isinstance(error, RunError) or (isinstance(error, OSError) and is_disk_full(error)):
            raise
        return (
            f"cannot use the run folder {folder.location} ({describe_error(error)}). "
            "Check its access"
        )
    return (
        ""
        if seen
        else (f"cannot see the run folder {folder.location}. Put it on a shared disk, or on S3")
    )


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

    with _stopping_the_job(work):
        return probed(learning, patches, probe)


@one_blas_thread()
def end_round(work: Work, learning: Learning, batches: list[Probed]) -> Learning:
    """Fit those beams."""
    with _stopping_the_job(work):
        if learning.doubted and work.job.may_work():
            learning = after_round(work.plan, learning, batches)
            store_beams(work, learning)
    return learning


def store_beams(work: Work, learning: Learning) -> None:
    """Once all are settled, so that a resumed run has the same."""
    if not learning.doubted and work.job.may_work():
        work.with_beams(learning).store.manifest.write_beams(work.job.folder)


def search_patches(work: Work, learning: Learning, start: int, stop: int) -> Searched:
    """Cut, search and store the unfinished patches in a range."""
    searched, with_maps = Searched(), work.plan.outputs.keeps_filtered_maps
    with _stopping_the_job(work):
        store = (work := work.with_beams(learning)).store
        # One catalogue has one detector: another's run is only merged.
        for index in () if store.manifest.other_detector else range(start, stop):
            if not work.job.may_work():
                break
            if not store.is_finished(index, with_maps) and (
                cause := _search(work, index, searched.seconds)
            ):
                store.forget(index)
                record_failure(work.job, index, cause)
                searched.failed[index] = cause
                _stop_if_all_die(work.job, cause)
            else:
                searched.stored.append(index)
    return searched


def _search(work: Work, index: int, seconds: dict[str, float]) -> str:
    """Why the patch failed; empty if it did not."""
    try:
        with trying(work.job, index):
            try:
                if work.plan.epochs:
                    found = process_epochs(work.epochs_in(index), seconds)
                else:
                    found = work.inputs.reading(
                        partial(process_patch, work.plan, work.store.manifest, index, seconds)
                    )
            except InputChangedError:
                raise
            except StoppedError:
                return ""
            except Exception as error:
                if isinstance(error, OSError) and is_disk_full(error):
                    raise
                logger.info("Patch %d failed", index, exc_info=True)
                return describe_error(error)
            if work.job.may_work():
                with timed(seconds, "storing"):
                    work.store.write(index, found)
    except FatalWorkError:
        return KILLER
    return ""


def _stop_if_all_die(job: Job, cause: str) -> None:
    """Where the workers are too small for any patch, there is no use in trying each."""
    killers = list(failures(job.folder).values()).count(KILLER) if cause == KILLER else 0
    if killers >= MANY_KILLERS and killers > finished_patches(job.folder):
        raise RunError(f"Most patches kill their worker. {LARGER} {RESUME}")


@one_blas_thread()
def finish(work: Work, learning: Learning, batches: list[Searched]) -> Outcome:
    """Merge the patches, and write the catalogue and whatever else was asked for."""
    job = work.job
    # A worker that retires goes on with its task for a while, and may yet be the first to finish.
    with suppress(StoppedError), _stopping_the_job(work):
        if job.may_work():
            try:
                with trying(job, "merge"):
                    _merge(work.with_beams(learning), batches)
            except FatalWorkError:
                raise RunError(
                    f"The merge lost its worker {MOST_TRIES} times. {LARGER} {RESUME}"
                ) from None
            job.end("done")
    comes_to_show(job.ending)
    return Outcome(job.ending() or {"state": "interrupted"}, catalogue_checksum(job.folder))


def _merge(work: Work, batches: list[Searched]) -> None:
    from psnakes_dist.survey.reduce.writing import write_products  # only one worker needs this

    seconds = {stage: sum(batch.seconds[stage] for batch in batches) for stage in STAGES}
    stored = {index for batch in batches for index in batch.stored}
    failed = {index: cause for batch in batches for index, cause in batch.failed.items()}
    with timed(seconds, "merging"):
        reduction = write_products(work.plan, work.store, work.job, work.inputs, stored, failed)
    work.job.write("timings", seconds=seconds)
    if work.finisher is not None:
        work.finisher(reduction)


def catalogue_checksum(folder: Folder) -> int:
    """By which a client knows that it sees the catalogue that the merge wrote."""
    return zlib.crc32(folder.read(CATALOGUE) or b"")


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
