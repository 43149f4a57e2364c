"""A run from its settings to its catalogue, waited for or handed to a cluster."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from astropy.table import Table

from psnakes_dist.compute.choice import DETACHED_TIMEOUT, Shared, executor_for
from psnakes_dist.compute.executor import Executor
from psnakes_dist.compute.liveness import record_detached
from psnakes_dist.compute.local import LocalExecutor
from psnakes_dist.errors import RESUME, InputError, RunError
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import Request
from psnakes_dist.store import jobs
from psnakes_dist.store.catalogue import read_catalogue
from psnakes_dist.store.folder import Folder, Record, comes_to_show, full_disk_explained
from psnakes_dist.store.outputs import log_folder
from psnakes_dist.store.shards import finished_patches, shard_size
from psnakes_dist.store.writing.drafts import discard_drafts
from psnakes_dist.survey.finishing import Outcome, catalogue_checksum
from psnakes_dist.survey.graph import survey_graph
from psnakes_dist.survey.jobs.control import claim
from psnakes_dist.survey.jobs.preparation import Intent, intent_for, prepare
from psnakes_dist.survey.work import Finisher, Work, check_version, check_worker

SHORT_WAIT = 2.0  # seconds that are not worth a word
SMALL = 100 * 256**2  # pixels of one band: some 3 s of search, which workers take 2 s to start on


class Observer:
    """Hears how a run is going. This one says nothing."""

    def planned(self, intent: Intent) -> None:
        pass

    def progressed(self, done: int, total: int) -> None:
        pass

    def waiting(self, cause: str) -> None:
        """No work is being done, for want of `cause`."""


def run_survey(
    request: Request,
    folder: Folder,
    client: Shared = None,
    overwrite: bool = False,
    observer: Observer | None = None,
    finisher: Finisher | None = None,
    job: jobs.Job | None = None,
    for_find: bool = False,
) -> Table:
    """Run or resume, and return the catalogue. `job` is one that was claimed for this run.

    `for_find`, a small map needs no workers, and those that cannot see the files are sent them.
    """
    observer = observer or Observer()
    with _started(request, folder, client, overwrite, observer, finisher, job, for_find) as started:
        work, executor, tick = started
        ending, checksum = _computed(work, executor, tick, for_find)
        _require_not_stopped(ending)
        if ending["state"] != "done":
            raise RunError(ending.get("message") or f"The run stopped. {RESUME}")
        work.job.end("done")  # which shows this machine the record, too
        tick.finish()
    if not comes_to_show(lambda: catalogue_checksum(folder) == checksum):
        raise RunError(f"The run is done, but its catalogue does not show in {folder.location}.")
    return read_catalogue(folder)


def detach_survey(
    request: Request,
    folder: Folder,
    client: Shared,
    overwrite: bool,
    observer: Observer,
    finisher: Finisher | None = None,
) -> None:
    """Hand the run to a scheduler, which carries it on without this process."""
    from psnakes_dist.compute.dask_executor import DaskExecutor

    compute = request.compute
    with _started(request, folder, client, overwrite, observer, finisher) as started:
        work, executor, tick = started
        assert isinstance(executor, DaskExecutor)
        work = replace(work, cluster=executor.check(check_worker, work, tick))
        tick.start()
        record = executor.detach(survey_graph(work), compute.timeout or DETACHED_TIMEOUT)
        record_detached(work.job, record)


@contextmanager
def _started(
    request: Request,
    folder: Folder,
    client: Shared,
    overwrite: bool,
    observer: Observer,
    finisher: Finisher | None,
    job: jobs.Job | None = None,
    may_stay_here: bool = False,
) -> Iterator[tuple[Work, Executor, "_Ticker"]]:
    """A claimed folder, and a cluster. Whatever ends the job early is recorded."""
    if client is None and request.compute.kind == "scheduler":
        from psnakes_dist.compute.schedulers import scheduler_address

        scheduler_address(request.compute.spec)
    intent = intent_for(request, folder, overwrite)
    observer.planned(intent)
    plan, compute = intent.plan, request.compute
    is_unasked = client is None and compute.kind == "local" and compute.workers is None
    if may_stay_here and is_unasked and _is_small(plan):
        client = LocalExecutor()
    try:
        with full_disk_explained(folder):
            job = job or claim(folder)
            # The cluster comes first, so that a wrong address costs no earlier run.
            tasks = math.ceil(len(plan.layout) / shard_size(plan))
            with executor_for(compute, client, tasks, log_folder(folder)) as executor:
                work = Work(plan, prepare(intent, job, overwrite), job, intent.inputs, finisher)
                try:
                    yield work, executor, _Ticker(job, len(plan.layout), observer)
                except BaseException as error:
                    job.stop_for(error)  # now, so that tasks stop while the cluster closes
                    raise
    except BaseException as error:
        if job is not None:
            job.stop_for(error)
            with suppress(Exception):
                discard_drafts(job)
        raise


def _is_small(plan: Plan) -> bool:
    """The search of a patch goes about as the square of its bands."""
    return len(plan.layout) * (len(plan.bands) * plan.grid.size) ** 2 <= SMALL


def _computed(work: Work, executor: Executor, tick: "_Ticker", may_upload: bool) -> Outcome:
    try:
        work = replace(work, cluster=executor.check(check_worker, work, tick))
    except InputError:
        from psnakes_dist.compute.dask_executor import DaskExecutor
        from psnakes_dist.survey.upload import search_with_upload

        if not (may_upload and isinstance(executor, DaskExecutor)):
            raise
        executor.check(check_version, work, tick)
        tick.start()
        return search_with_upload(work, executor, tick)
    tick.start()
    return executor.compute(survey_graph(work), tick)


def _require_not_stopped(ending: Record | None) -> None:
    if ending and ending["state"] in ("cancelled", "replaced"):
        raise RunError(f"The run was {ending['state']}. {RESUME}")


class _Ticker:
    """What the client does while it waits: give a sign of life, and count the patches."""

    def __init__(self, job: jobs.Job, total: int, observer: Observer):
        self._job, self._total, self._observer = job, total, observer
        self._next_beat = self._next_count = 0.0
        self._waiting, self._moved = "", time.monotonic()

    def __call__(self, waiting: str) -> None:
        now, folder = time.monotonic(), self._job.folder
        self._moved = self._moved if waiting else now
        if waiting != self._waiting and (not waiting or now - self._moved > SHORT_WAIT):
            self._job.write("waiting", cause=waiting)
            self._waiting = waiting
            if waiting:
                self._observer.waiting(waiting)
        if now >= self._next_beat:
            self._job.write("beat")
            self._next_beat = now + jobs.HEARTBEAT
        if now >= self._next_count:
            _require_not_stopped(self._job.ending())
            self._observer.progressed(finished_patches(folder), self._total)
            # Listing a large or distant store must not become the main work.
            self._next_count = now + 20 * (time.monotonic() - now)

    def start(self) -> None:
        self._job.write("start", done_before=finished_patches(self._job.folder))

    def finish(self) -> None:
        self._observer.progressed(finished_patches(self._job.folder), self._total)
