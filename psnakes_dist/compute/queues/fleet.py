"""Keeping as many jobs of workers in a queue as the work needs.

Dask's own scaling knows workers and not jobs. With several workers to a job it replaces none, and
cancels busy ones along with an idle one.
"""

import logging
import math
from dataclasses import dataclass
from itertools import count

from distributed import Client, Scheduler, SchedulerPlugin

from psnakes_dist.compute.executor import NO_WORKER
from psnakes_dist.compute.queues import queue_commands
from psnakes_dist.compute.queues.job_scripts import Scripts
from psnakes_dist.errors import RESUME, InputError, RunError

logger = logging.getLogger(__name__)
USUAL_WORKERS = 4
MOST_SETBACKS = 3  # in a row: refusals, or jobs that end before a worker of theirs has come
# In rounds: how long a job may be idle, and how long one whose workers have left may take to end.
IDLE_ROUNDS, GONE_ROUNDS = 2, 5


@dataclass
class _Member:
    id: str
    came: bool = False  # one of its workers has reached the scheduler
    idle: int = 0  # rounds in a row
    gone: int = 0


class _Arrivals(SchedulerPlugin):
    """The jobs that have sent a worker, which may have come and gone between two rounds."""

    name = "psnakes-arrivals"

    def __init__(self) -> None:
        self.jobs: set[str] = set()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.jobs.add(_job_of(scheduler.workers[worker].name))


def _job_of(worker_name: object) -> str:
    return str(worker_name).partition("-")[0]


def _census(dask_scheduler: Scheduler) -> tuple[int, set[str], dict[str, dict[str, bool]]]:
    """The unfinished tasks; the jobs that have come; and which of each job's workers are busy."""
    arrivals = dask_scheduler.plugins[_Arrivals.name]
    assert isinstance(arrivals, _Arrivals)
    present: dict[str, dict[str, bool]] = {}
    for address, worker in dask_scheduler.workers.items():
        present.setdefault(_job_of(worker.name), {})[address] = bool(worker.processing)
    unfinished = ("waiting", "queued", "no-worker", "processing")
    tasks = sum(task.state in unfinished for task in dask_scheduler.tasks.values())
    return tasks, set(arrivals.jobs), present


class Fleet:
    """`tend` is one round. `tasks` is the size of the graph to come."""

    def __init__(self, client: Client, scripts: Scripts, tasks: int):
        self._client, self._scripts, self._tasks = client, scripts, tasks
        self._job = job = scripts.job
        self._most = math.ceil((scripts.compute.workers or USUAL_WORKERS) / job.cores)
        # Often enough to replace a job, and seldom enough for the queue's controller.
        self.interval = min(max(job.walltime / 30, 1.0), 30.0)
        self.error: Exception | None = None
        self._members: dict[str, _Member] = {}
        self._names = (f"psnakes{number}" for number in count(1))
        self._listable: bool | None = None  # whether the queue shows our jobs
        self._refusals = self._failed_starts = 0
        client.register_plugin(_Arrivals())

    def explain(self, waiting: str) -> str:
        """Raises if no more workers can come."""
        if self.error is not None:
            raise self.error
        if waiting != NO_WORKER or self._job.driving:
            return waiting
        return f"{waiting} from the {self._job.system} queue"

    def tend(self) -> None:
        # In this order, a job that has left the list has been seen if it ever came.
        ids = [member.id for member in self._members.values()]
        listed = queue_commands.unended(self._job.system, ids) if self._listable else None
        unfinished, arrived, present = self._client.run_on_scheduler(_census)
        self._tasks = unfinished or self._tasks
        self._strike_off(listed, arrived, present)
        needed = max(math.ceil(self._tasks / self._job.cores), 1)
        wanted = (min(needed, self._most) if self._job.adaptive else self._most) - self._job.driving
        self._shed(len(self._members) - wanted, present)
        while len(self._members) < wanted and self._failed_starts < MOST_SETBACKS and self._add():
            pass
        if self._failed_starts >= MOST_SETBACKS and not (self._members or self._job.driving):
            raise RunError(self._stillbirths())

    def disband(self) -> None:
        self._cancel(list(self._members))

    def _strike_off(
        self, listed: set[str] | None, arrived: set[str], present: dict[str, dict[str, bool]]
    ) -> None:
        """Forget the jobs that have ended."""
        for name, member in list(self._members.items()):
            if name in arrived and not member.came:
                member.came, self._failed_starts = True, 0
            member.gone = member.gone + 1 if member.came and name not in present else 0
            busy = name not in present or any(present[name].values())
            member.idle = 0 if busy else member.idle + 1
            if listed is not None and member.id not in listed and name not in present:
                del self._members[name]
                self._failed_starts = 0 if member.came else self._failed_starts + 1
                if self._failed_starts == MOST_SETBACKS and (present or self._job.driving):
                    logger.warning("%s", self._stillbirths().removesuffix(RESUME))
            elif member.gone >= GONE_ROUNDS:
                self._cancel([name])

    def _shed(self, surplus: int, present: dict[str, dict[str, bool]]) -> None:
        """Give back jobs that still wait, and then those in which every worker is idle."""
        waiting = [name for name, member in reversed(self._members.items()) if not member.came]
        idle = [name for name, member in self._members.items() if member.idle >= IDLE_ROUNDS]
        chosen = (waiting + idle)[: max(surplus, 0)]
        if workers := [address for name in chosen for address in present.get(name, ())]:
            self._client.retire_workers(workers)  # which moves their results to the others
        self._cancel(chosen)

    def _add(self) -> bool:
        name, system = next(self._names), self._job.system
        script = self._scripts.for_workers(self._client.scheduler.address, name)
        try:
            self._members[name] = member = _Member(queue_commands.submit(system, script))
        except InputError as refusal:
            # A queue may limit a user's jobs, or be out for a moment. Those that we have go on.
            self._refusals += 1
            hopeless = self._listable is None or self._refusals >= MOST_SETBACKS
            if hopeless and not (self._members or self._job.driving):
                raise
            if self._refusals == 1:
                logger.warning("%s", str(refusal).partition("\n")[0])
            return False
        self._refusals = 0
        if not self._listable:
            self._listable = bool(queue_commands.unended(system, [member.id]))
        return True

    def _cancel(self, names: list[str]) -> None:
        queue_commands.cancel(self._job.system, [self._members.pop(name).id for name in names])

    def _stillbirths(self) -> str:
        return (
            f"{MOST_SETBACKS} jobs in a row ended before a worker reached the scheduler. See their "
            f"logs in {self._scripts.logs or 'the folder of submission'}, and check "
            f"cluster.prologue and cluster.interface. {RESUME}"
        )
