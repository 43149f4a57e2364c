"""Running a graph on this machine: Dask's local scheduler, over loky's worker processes.

They talk through pipes, so nothing listens. They do not run the user's script again, so it needs
no `__main__` guard.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle
from dask.system import CPU_COUNT  # which knows of a container's or a queue's limit
from loky import BrokenProcessPool, ProcessPoolExecutor

from psnakes_dist.compute.blas import ONE_THREAD
from psnakes_dist.compute.executor import KILLED, MOST_DEATHS, TICK, Argument, Tick, ticking_until
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.errors import InputError, RunError, describe_error
from psnakes_dist.plan.compute import Compute

# By default glibc would hand every large array back to the kernel, and fault it in again.
ENVIRONMENT = ONE_THREAD | {
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
}
# loky replaces a worker whose memory has grown, and no task is lost by that.
warnings.filterwarnings("ignore", "A worker stopped while", module="loky")


@contextmanager
def local_executor(compute: Compute, tasks: int) -> Iterator["LocalExecutor"]:
    """Workers for a graph of so many tasks. They are gone when the block ends."""
    # A daemon, such as a worker of multiprocessing or of Dask, may start no process of its own.
    is_daemon = multiprocessing.current_process().daemon
    asked = compute.workers and compute.workers * compute.threads
    pool = (ThreadPoolExecutor if is_daemon else WorkerPool)(
        min(asked or (1 if is_daemon else CPU_COUNT), tasks)
    )
    try:
        yield LocalExecutor(pool)
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass
class LocalExecutor:
    """An `Executor` on any standard pool."""

    pool: ThreadPoolExecutor

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> None:
        if problem := function(argument):
            raise InputError(f"This machine {problem}.")

    def compute(self, graph: FanOut, tick: Tick) -> Any:
        if isinstance(self.pool, WorkerPool):
            graph = graph._replace(shared=_Pickled(cloudpickle.dumps(graph.shared)))
        delayed = graph.delayed()
        return ticking_until(
            lambda: delayed.compute(scheduler=self.pool, optimize_graph=False, callbacks=[]),
            lambda: tick(""),
        )


class WorkerPool(ThreadPoolExecutor):
    """Each thread hands its tasks to a process of its own, and replaces that one if it dies.

    One loky pool would end all its processes at a death, and so cast blame on every patch in hand.
    """

    def __init__(self, count: int):
        super().__init__(count)
        self._workers: dict[int, ProcessPoolExecutor] = {}
        self._starting, self._is_over = threading.Lock(), False

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        return super().submit(self._in_a_worker, function, *arguments)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Kill the workers: what they have done is in the store, and the rest is done on resume."""
        with self._starting:
            self._is_over = True
        for worker in list(self._workers.values()):
            worker.shutdown(kill_workers=True)
        super().shutdown(wait, cancel_futures=cancel_futures)

    def _in_a_worker(self, function: Callable[..., Any], *arguments: Any) -> Any:
        thread = threading.get_ident()
        for _ in range(MOST_DEATHS + 1):
            try:
                with self._starting:
                    if self._is_over:
                        raise CancelledError
                    if thread not in self._workers:
                        self._workers[thread] = ProcessPoolExecutor(
                            1, initializer=_follow, initargs=(os.getpid(),), env=ENVIRONMENT
                        )
                    future = self._workers[thread].submit(function, *arguments)
                return future.result()
            except BrokenProcessPool as error:
                self._workers.pop(thread).shutdown(kill_workers=True)
                if error.__cause__:  # it is alive, and cannot unpickle the task
                    cause = describe_error(error.__cause__)[-300:]
                    raise RunError(f"A worker cannot load the job ({cause}).") from None
        raise RunError(KILLED)


def _follow(client: int) -> None:
    """In a new worker: leave Ctrl-C to the client, and end when the client is gone."""

    def watch() -> None:
        while os.getppid() == client:
            time.sleep(TICK)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@dataclass(frozen=True)
class _Pickled:
    """Arrives as what it holds, which a worker unpickles once and so keeps the caches of."""

    content: bytes

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self.content,)


@lru_cache(maxsize=1)
def _unpickled(content: bytes) -> object:
    return pickle.loads(content)
