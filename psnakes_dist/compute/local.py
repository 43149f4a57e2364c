"""Running a graph on this machine: Dask's local scheduler, over a pool of workers."""

import multiprocessing
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle
from dask.system import CPU_COUNT  # which knows of a container's or a queue's limit

from psnakes_dist.compute.executor import Argument, Size, Tick, ticking_until
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.compute.workers import WorkerPool
from psnakes_dist.errors import InputError
from psnakes_dist.plan.compute import Compute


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
    """An `Executor` on any standard pool, or without one in the calling thread."""

    pool: ThreadPoolExecutor | None = None

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> Size:
        if problem := function(argument):
            raise InputError(f"This machine {problem}.")
        return Size(hosts=1)

    def compute(self, graph: FanOut, tick: Tick) -> Any:
        if self.pool is None:
            return graph.compute_here()
        if isinstance(self.pool, WorkerPool):
            self.pool.warm_up = graph.warm_up
            graph = graph._replace(shared=_Pickled(cloudpickle.dumps(graph.shared)))
        delayed = graph.delayed()
        return ticking_until(
            lambda: delayed.compute(scheduler=self.pool, optimize_graph=False, callbacks=[]),
            lambda: tick(""),
        )


@dataclass(frozen=True)
class _Pickled:
    """Arrives as what it holds, which a worker unpickles once and so keeps the caches of."""

    content: bytes

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self.content,)


@lru_cache(maxsize=1)
def _unpickled(content: bytes) -> object:
    return pickle.loads(content)
