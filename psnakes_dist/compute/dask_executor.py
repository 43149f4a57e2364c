"""Running a graph on a `distributed` scheduler, and telling what went wrong in a user's terms."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed
from distributed import Client, KilledWorker, Scheduler, fire_and_forget

from psnakes_dist.compute.executor import TICK, Argument, Tick
from psnakes_dist.compute.liveness import this_process
from psnakes_dist.errors import RESUME, InputError, RunError, describe_error
from psnakes_dist.store.folder import Record


@dataclass
class DaskExecutor:
    """An `Executor` on a `distributed` scheduler."""

    client: Client
    timeout: float
    advice: str
    _last_worker_seen: float = 0.0
    _last_asked: float = 0.0

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> None:
        self._last_worker_seen = time.monotonic()
        with self._explained():
            while not self._has_workers():
                tick()
                time.sleep(TICK)
            try:
                problems = self.client.run(function, argument, on_error="return")
            except (ImportError, AttributeError, TypeError) as error:
                problems = {"": error}
        for address, problem in problems.items():
            if isinstance(problem, OSError):
                continue  # it has just left
            if isinstance(problem, Exception):
                problem = (
                    f"cannot load psnakes ({describe_error(problem)}). "
                    "Install the same version there"
                )
            if problem:
                raise InputError(f"The worker {address} {problem}.")

    def compute(self, graph: Delayed, tick: Tick) -> Any:
        self._last_worker_seen = time.monotonic()
        future = self.client.compute(graph, optimize_graph=False)
        ended = threading.Event()
        future.add_done_callback(lambda _: ended.set())
        try:
            with self._explained():
                while not (ended.wait(TICK) or future.done()):
                    tick()
                    if time.monotonic() - self._last_asked > 2 and not future.done():
                        self._has_workers()
                return future.result()
        finally:
            future.release()

    def detach(self, graph: Delayed) -> Record:
        """Hand the graph over for good. Returns what is needed to ask after it."""
        with self._explained():
            future = self.client.compute(graph, optimize_graph=False)
            fire_and_forget(future)
            while not (future.done() or self.client.run_on_scheduler(_is_kept, graph.key)):
                time.sleep(0.05)
            process = self.client.run_on_scheduler(this_process)
        return {"address": self.client.scheduler.address, "key": graph.key, "process": process}

    def _has_workers(self) -> bool:
        """Raises once there has been none for too long."""
        self._last_asked = now = time.monotonic()
        if self.client.status != "running":
            raise ConnectionError("the connection is closed")
        if self.client.sync(self.client.scheduler.ncores, callback_timeout=max(self.timeout, 30)):
            self._last_worker_seen = now
            return True
        if now - self._last_worker_seen > self.timeout:
            raise RunError(f"No worker arrived in {self.timeout:.0f} s. {self.advice}")
        return False

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise RunError(
                f"One task killed every worker that tried it. Give them more memory. {RESUME}"
            ) from None
        except (CancelledError, OSError) as error:
            from_a_task = isinstance(error, OSError) and error.filename is not None
            cause = (
                "A worker met an error"
                if from_a_task
                else "The connection to the scheduler was lost"
            )
            raise RunError(f"{cause} ({describe_error(error)[:200]}). {RESUME}") from None


def _is_kept(key: str, dask_scheduler: Scheduler) -> bool:
    task = dask_scheduler.tasks.get(key)
    return task is not None and any(
        wanter.client_key == "fire-and-forget" for wanter in task.who_wants or ()
    )
