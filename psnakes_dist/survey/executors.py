"""Running a graph on any kind of cluster, and telling what went wrong in a user's terms."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from dask.delayed import Delayed
from distributed import Client, KilledWorker, fire_and_forget

from psnakes_dist.errors import InputError, RunError
from psnakes_dist.survey import queues, schedulers
from psnakes_dist.survey.cluster_settings import QUEUES, ClusterSettings
from psnakes_dist.survey.folder import describe_error

TICK = 0.25  # seconds
RESUME = "Run the same command to resume."


class Executor(Protocol):
    def check(
        self, function: Callable[[Any], str], argument: Any, tick: Callable[[], None]
    ) -> None:
        """Wait for workers, and raise an InputError if `function` finds a problem on one."""

    def compute(self, graph: Delayed, tick: Callable[[], None]) -> Any:
        """The graph's result. `tick` is called meanwhile, and may raise to stop it."""


@contextmanager
def executor_for(
    settings: ClusterSettings, client: Client | None, tasks: int, log_folder: str | None = None
) -> Iterator[Executor]:
    """The caller's client, which stays open, or the cluster that the settings name."""
    timeout = settings.timeout or schedulers.WORKER_TIMEOUT
    advice = "Check that workers are running, and that they can reach the scheduler's address."
    if settings.spec in QUEUES:
        timeout = settings.timeout or queues.QUEUE_TIMEOUT
    if client is not None:
        yield DaskExecutor(client, timeout, advice)
    elif settings.spec == "ray":
        from psnakes_dist.survey.ray_executor import ray_executor

        with ray_executor(settings.ray_address, timeout) as executor:
            yield executor
    elif settings.spec in QUEUES:
        advice = (
            "Check the queue and the jobs' logs, and set cluster.interface or cluster.host to a "
            "network that the nodes can reach. To wait longer, raise cluster.timeout."
        )
        with queues.queue_client(settings, log_folder) as own:
            yield DaskExecutor(own, timeout, advice)
    else:
        local = settings.spec == "local"
        with (
            schedulers.local_client(settings, tasks)
            if local
            else schedulers.remote_client(settings) as own
        ):
            yield DaskExecutor(own, timeout, advice)


@contextmanager
def shared_client(settings: ClusterSettings) -> Iterator[Client | None]:
    """A client for several runs in a row; None for Ray, which costs nothing to join again."""
    if settings.spec == "ray":
        yield None
        return
    with executor_for(settings, None, tasks=1 << 20) as executor:
        assert isinstance(executor, DaskExecutor)
        yield executor.client


@dataclass
class DaskExecutor:
    """An `Executor` on a `distributed` scheduler."""

    client: Client
    timeout: float
    advice: str
    _last_worker_seen: float = 0.0
    _last_asked: float = 0.0

    def check(
        self, function: Callable[[Any], str], argument: Any, tick: Callable[[], None]
    ) -> None:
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

    def compute(self, graph: Delayed, tick: Callable[[], None]) -> Any:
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

    def detach(self, graph: Delayed) -> dict[str, Any]:
        """Hand the graph over for good. Returns what is needed to ask after it."""
        from psnakes_dist.survey.jobs import this_process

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


def _is_kept(key: str, dask_scheduler: Any = None) -> bool:
    task = dask_scheduler.tasks.get(key)
    return task is not None and any(
        wanter.client_key == "fire-and-forget" for wanter in task.who_wants or ()
    )
