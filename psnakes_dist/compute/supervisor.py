"""What looks after one graph inside a Dask scheduler, whether or not its client stays."""

import time
from collections import Counter

from dask.typing import Key
from distributed import Scheduler, SchedulerPlugin, Status
from tornado.ioloop import PeriodicCallback

from psnakes_dist.compute.executor import KILLED, MOST_DEATHS, NO_MEMORY, NO_WORKER, Patience
from psnakes_dist.errors import RESUME
from psnakes_dist.store.folder import LAG

TOPIC = "psnakes"  # of the scheduler's events, which say how detached graphs ended
FOR_GOOD = "fire-and-forget"  # the scheduler's name for the client of a detached graph
UNSENT = 3600.0  # seconds after which a graph is taken never to come


class Supervisor(SchedulerPlugin):
    """`key` is the graph's last task. With `patience`, a graph that stands still is ended."""

    def __init__(self, key: str, patience: Patience | None = None):
        self.name, self._key, self._patience = f"psnakes-{key}", key, patience
        self._token = key.rpartition("-")[2]
        self._deaths: Counter[Key] = Counter()
        self._seen = False
        self.lost: list[str] = []  # the workers that have gone with its tasks in hand
        self._deaths_explained = 0

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler, self._began = scheduler, time.monotonic()
        if self._patience:
            self._patience.renew()  # on this machine's clock
        self._clock = PeriodicCallback(self._look, 1000)
        self._clock.start()

    async def close(self) -> None:
        self._clock.stop()

    def transition(self, key: Key, start: str, finish: str, *_: object, **__: object) -> None:
        task = self._scheduler.tasks.get(key)
        if key == self._key:
            self._seen = True
            if finish == "memory":
                self._ended("")
            elif finish == "erred" and task:
                text = (task.exception_blame or task).exception_text
                self._ended(f"A task failed ({text[:300]}). {RESUME}" if text else KILLED)
        elif task and task.suspicious and self._is_ours(key) and self._deaths[key] < MOST_DEATHS:
            # Dask would fail the whole graph at the fourth death. The task finds the guilty patch.
            self._deaths[key] += task.suspicious
            task.suspicious = 0

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: object) -> None:
        if self._deaths.total() > self._deaths_explained:
            self._deaths_explained = self._deaths.total()
            self.lost.append(worker)

    def _look(self) -> None:
        scheduler = self._scheduler
        if not _is_pending(self._key, scheduler):
            if self._seen or time.monotonic() - self._began > UNSENT:
                self._clock.stop()
                scheduler.remove_plugin(self.name)
            return
        stimulus = f"{self.name}-{time.time()}"
        if self._patience and (complaint := self._patience.complaint(waiting_for(scheduler))):
            self._ended(complaint)
            scheduler.client_releases_keys([self._key], FOR_GOOD, stimulus)
        elif scheduler.running:
            # Dask leaves a task with the worker that it was given to, paused or not.
            stranded = [
                task.key
                for worker in scheduler.workers.values()
                if worker.status == Status.paused
                for task in worker.processing
                if task not in worker.executing and self._is_ours(task.key)
            ]
            scheduler.transitions(dict.fromkeys(stranded, "released"), stimulus)

    def _is_ours(self, key: Key) -> bool:
        return str(key[0] if isinstance(key, tuple) else key).endswith(self._token)

    def _ended(self, message: str) -> None:
        if self._patience:
            self._scheduler.log_event(TOPIC, {"key": self._key, "message": message})


def waiting_for(dask_scheduler: Scheduler) -> str:
    """What keeps every task from running; empty if nothing does."""
    paused = [w for w in dask_scheduler.workers.values() if w.status == Status.paused]
    if dask_scheduler.running or any(worker.executing for worker in paused):
        return ""
    return NO_MEMORY if paused else NO_WORKER


def lost_workers(key: str, dask_scheduler: Scheduler) -> list[str]:
    """The addresses of those that the graph with this last task has lost so far."""
    return list(getattr(dask_scheduler.plugins.get(f"psnakes-{key}"), "lost", ()))


def sign_of(key: str, dask_scheduler: Scheduler) -> tuple[bool, str, str]:
    """The `Sign` of a detached graph."""
    if _is_pending(key, dask_scheduler):
        return True, waiting_for(dask_scheduler), ""
    for moment, event in dask_scheduler.get_events(TOPIC):
        if event["key"] == key:
            # The last task has recorded the end, and that may not show everywhere yet.
            return not event["message"] and time.time() - moment < LAG, "", event["message"]
    return False, "", ""


def is_kept(key: str, dask_scheduler: Scheduler) -> bool:
    """Whether the scheduler holds the graph with this last task for good."""
    task = dask_scheduler.tasks.get(key)
    return task is not None and any(who.client_key == FOR_GOOD for who in task.who_wants or ())


def _is_pending(key: str, scheduler: Scheduler) -> bool:
    task = scheduler.tasks.get(key)
    return task is not None and task.state not in ("erred", "memory", "forgotten")
