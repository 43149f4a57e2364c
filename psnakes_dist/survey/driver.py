"""A run that is driven from a job in a queue, so that no login node has to keep a client alive.

The driver's job holds the scheduler and workers of its own, and asks for the other workers' jobs.
Before its wall time ends it submits its successor, as the run's next job.
"""

import hashlib
import json
import time
from dataclasses import replace
from urllib.parse import quote

from astropy.table import Table

from psnakes_dist.compute.liveness import this_process
from psnakes_dist.compute.queues import queue_commands
from psnakes_dist.compute.queues.job_scripts import LIFETIME, Scripts
from psnakes_dist.compute.schedulers import tls_files
from psnakes_dist.errors import RESUME, RunError
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder, Record, comes_to_show, full_disk_explained
from psnakes_dist.store.jobs import Job
from psnakes_dist.store.outputs import log_folder
from psnakes_dist.store.shards import finished_patches
from psnakes_dist.survey.jobs.control import begin, claim
from psnakes_dist.survey.jobs.preparation import Intent, intent_for
from psnakes_dist.survey.runner import Observer, run_survey
from psnakes_dist.survey.work import Finisher

PROGRAM = "psnakes_dist.cli.driving"


def queue_survey(request: Request, folder: Folder, overwrite: bool, observer: Observer) -> str:
    """Check the run, and put its driver in the queue. Returns the queue's id for that."""
    queue_commands.require_queue(Scripts(request.compute).job.system)
    tls_files(request.compute)
    observer.planned(intent_for(request, folder, overwrite))
    return _submit(claim(folder), request, overwrite)


def _submit(job: Job, request: Request, overwrite: bool) -> str:
    try:
        with full_disk_explained(job.folder):
            scripts = Scripts(request.compute, log_folder(job.folder))
            system = scripts.job.system
            asked: Record = {"settings": request.as_mapping(), "overwrite": overwrite}
            job.write("request", **asked)
            # Percent-encoded, any path is one plain word. The prologue has used $SECONDS.
            place = quote(job.folder.location, safe="/:", errors="surrogateescape")
            words = f'{place} {job.number} {_seal(asked)} "${{SECONDS:-0}}"'
            script = scripts.for_command(f"{scripts.python} -m {PROGRAM} {words}")
            name = queue_commands.submit(system, script)
            job.write(
                "queued",
                system=system,
                id=name,
                user=queue_commands.user_name(),
                listable=bool(queue_commands.unended(system, [name])),
                logs=scripts.logs,
            )
    except BaseException as error:
        job.stop_for(error)
        raise
    return name


def _seal(asked: Record) -> str:
    """It goes into the job's script, since others may be able to write in the run folder."""
    content = json.dumps([asked.get("settings"), asked.get("overwrite")], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()


class _HandedOn(Exception):
    """The run goes on in another job."""


def drive(
    job: Job, seal: str, began: float, observer: Observer, finisher: Finisher
) -> Table | None:
    """Carry out a job that `queue_survey` has made. Its wall time `began` at that monotonic time.

    Returns the catalogue, unless the run has been handed on or was stopped in the queue.
    """
    if not comes_to_show(lambda: job.read("request")):
        raise RunError(f"This node cannot see {job.folder.location}. Put it on a shared disk.")
    if not job.may_work():
        return None
    try:
        job.write("driver", process=this_process())
        asked = job.read("request") or {}
        job.write("request")  # the prologue may hold secrets, and is no part of the run
        if _seal(asked) != seal:
            raise RunError("The job's request was changed while it waited. Submit it again.")
        request = Request.of(asked["settings"])
        queue_job = replace(Scripts(request.compute).job, driving=True)
        driven = replace(request, compute=replace(request.compute, job=queue_job))
        relay = _Relay(job, began + LIFETIME * queue_job.walltime, observer)
        return run_survey(driven, job.folder, None, asked["overwrite"], relay, finisher, job)
    except _HandedOn:
        _submit(Job(job.folder, job.number + 1), request, overwrite=False)
        return None
    except BaseException as error:
        job.stop_for(error)
        raise


class _Relay(Observer):
    """Passes the news on, and the run too when the wall time is nearly over."""

    def __init__(self, job: Job, deadline: float, observer: Observer):
        self._job, self._deadline, self._observer = job, deadline, observer

    def planned(self, intent: Intent) -> None:
        self._observer.planned(intent)

    def waiting(self, cause: str) -> None:
        self._observer.waiting(cause)

    def progressed(self, done: int, total: int) -> None:
        self._observer.progressed(done, total)
        job = self._job
        if time.monotonic() < self._deadline or not job.may_work():
            return
        if finished_patches(job.folder) <= (job.read("start") or {}).get("done_before", done):
            raise RunError(
                "A whole wall time has passed with no patch finished, nor the merge. "
                f"Raise cluster.walltime. {RESUME}"
            )
        # The next job stands before this one ends, so the run never looks stopped.
        successor = begin(Job(job.folder, job.number + 1))
        job.end("interrupted", "Its wall time was over, and the next job went on.")
        if (job.read("end") or {}).get("state") == "cancelled":
            successor.end("cancelled")
            raise RunError(f"The run was cancelled. {RESUME}")
        raise _HandedOn
