"""A run from its settings to its catalogue, waited for or handed to a cluster."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from astropy.table import Table
from distributed import Client

from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.dask_executor import DaskExecutor
from psnakes_dist.compute.executor import Executor
from psnakes_dist.compute.schedulers import scheduler_address, tls_files
from psnakes_dist.errors import RESUME, InputError, RunError, describe_error
from psnakes_dist.plan.request import Request
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import STORE, Folder, full_disk_explained
from psnakes_dist.survey.control import claim
from psnakes_dist.survey.cuts import read_catalogue
from psnakes_dist.survey.graph import batches, survey_graph
from psnakes_dist.survey.preparation import Intent, intent_for, prepare
from psnakes_dist.survey.tasks import Finisher, Work, check_worker


class Observer:
    """Hears how a run is going. This one says nothing."""

    def planned(self, intent: Intent) -> None:
        pass

    def progressed(self, done: int, total: int) -> None:
        pass


def run_survey(
    request: Request,
    folder: Folder,
    client: Client | None = None,
    overwrite: bool = False,
    observer: Observer | None = None,
    finisher: Finisher | None = None,
) -> Table:
    """Run or resume, and return the catalogue."""
    with _started(request, folder, client, overwrite, observer or Observer(), finisher) as (
        work,
        executor,
        tick,
    ):
        executor.compute(survey_graph(work), tick)
        _require_not_stopped(work.job)
        if (ending := work.job.read("end") or {}).get("state") != "done":
            raise RunError(ending.get("message") or f"The run stopped. {RESUME}")
        tick.finish()
    return read_catalogue(folder)


def submit_survey(
    request: Request,
    folder: Folder,
    overwrite: bool,
    observer: Observer,
    finisher: Finisher | None = None,
) -> None:
    """Hand the run to a scheduler, which carries it on without this process."""
    if request.compute.kind != "scheduler":
        raise InputError(
            "submit needs a Dask scheduler that is running: give --cluster ADDRESS. "
            f"For {request.compute.spec}, use `psnakes run`."
        )
    with _started(request, folder, None, overwrite, observer, finisher) as (work, executor, _):
        assert isinstance(executor, DaskExecutor)
        work.job.write(
            "detached", **executor.detach(survey_graph(work)), tls=tls_files(request.compute)
        )


@contextmanager
def _started(
    request: Request,
    folder: Folder,
    client: Client | None,
    overwrite: bool,
    observer: Observer,
    finisher: Finisher | None,
) -> Iterator[tuple[Work, Executor, "_Ticker"]]:
    """A claimed folder and checked workers. Whatever ends the job early is recorded."""
    if client is None and request.compute.kind == "scheduler":
        scheduler_address(request.compute.spec)
    intent = intent_for(request, folder, overwrite)
    observer.planned(intent)
    plan = intent.plan
    job, logs = None, folder / f"{STORE}/jobs/logs" if folder.local else None
    try:
        with full_disk_explained(folder):
            job = _claim(folder)
            # The cluster comes first, so that a wrong address costs no earlier run.
            with executor_for(
                request.compute, client, len(batches(len(plan.layout))), logs
            ) as executor:
                work = Work(plan, prepare(intent, job, overwrite), job, intent.inputs, finisher)
                tick = _Ticker(job, len(plan.layout), observer)
                executor.check(check_worker, work, tick)
                job.write("start", done_before=jobs.finished_patches(folder))
                try:
                    yield work, executor, tick
                except BaseException as error:
                    job.stop_for(error)  # now, so that tasks stop while the cluster closes
                    raise
    except BaseException as error:
        if job is not None:
            job.stop_for(error)
        raise


def _claim(folder: Folder) -> jobs.Job:
    try:
        with full_disk_explained(folder):
            return claim(folder)
    except OSError as error:
        raise InputError(
            f"{folder.location} cannot be written ({describe_error(error)}). Give another --out."
        ) from None


def _require_not_stopped(job: jobs.Job) -> None:
    if job.may_work():
        return
    ending = job.read("end") or {"state": "replaced"}
    if ending["state"] in ("cancelled", "replaced"):
        raise RunError(f"The run was {ending['state']}. {RESUME}")


class _Ticker:
    """What the client does while it waits: give a sign of life, and count the patches."""

    def __init__(self, job: jobs.Job, total: int, observer: Observer):
        self._job, self._total, self._observer = job, total, observer
        self._next_beat = self._next_count = 0.0

    def __call__(self) -> None:
        now, folder = time.monotonic(), self._job.folder
        if now >= self._next_beat:
            self._job.write("beat")
            self._next_beat = now + jobs.HEARTBEAT
        if now >= self._next_count:
            _require_not_stopped(self._job)
            self._observer.progressed(jobs.finished_patches(folder), self._total)
            # Listing a large or distant store must not become the main work.
            self._next_count = now + 20 * (time.monotonic() - now)

    def finish(self) -> None:
        self._observer.progressed(jobs.finished_patches(self._job.folder), self._total)
