"""Worker processes on this machine, from loky, as a standard pool.

They talk through pipes, so nothing listens. They do not run the user's script again, so it needs
no `__main__` guard.
"""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pkgutil import resolve_name
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor

from psnakes_dist.compute.blas import ONE_THREAD
from psnakes_dist.compute.executor import KILLED, MOST_DEATHS, TICK
from psnakes_dist.errors import RunError, describe_error

# By default glibc would hand every large array back to the kernel, and fault it in again.
ENVIRONMENT = ONE_THREAD | {
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
    "MALLOC_ARENA_MAX": "1",  # so that zarr's thread uses that memory too
    # loky would take the memory of a large patch for a leak, and start the worker again.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}
_preloaded: list[ProcessPoolExecutor] = []


@contextmanager
def preloaded_worker(warm_up: str) -> Iterator[None]:
    """Start a pool's first worker now on "module:function", while this process loads its own."""
    _preloaded.append(worker := _new_worker())
    worker.submit(_preload, warm_up)
    try:
        yield
    finally:
        while _preloaded:
            _preloaded.pop().shutdown(kill_workers=True)


class WorkerPool(ThreadPoolExecutor):
    """Each thread hands its tasks to a process of its own, and replaces that one if it dies.

    One loky pool would end all its processes at a death, and so cast blame on every patch in hand.
    """

    def __init__(self, count: int):
        super().__init__(count, initializer=self._warm_up)
        self.warm_up: Callable[[], None] | None = None  # as in `FanOut`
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

    def _warm_up(self) -> None:
        """Before a thread takes any task, so that none waits for it while another is idle."""
        with suppress(Exception):  # its first task will meet the same error
            if self.warm_up:
                self._in_a_worker(self.warm_up)

    def _in_a_worker(self, function: Callable[..., Any], *arguments: Any) -> Any:
        thread = threading.get_ident()
        for _ in range(MOST_DEATHS + 1):
            try:
                with self._starting:
                    if self._is_over:
                        raise CancelledError
                    if thread not in self._workers:
                        self._workers[thread] = _preloaded.pop() if _preloaded else _new_worker()
                    future = self._workers[thread].submit(function, *arguments)
                return future.result()
            except BrokenProcessPool as error:
                self._workers.pop(thread).shutdown(kill_workers=True)
                if error.__cause__:  # it is alive, and cannot unpickle the task
                    cause = describe_error(error.__cause__)[-300:]
                    raise RunError(f"A worker cannot load the job ({cause}).") from None
        raise RunError(KILLED)


def _new_worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),), env=ENVIRONMENT)


def _preload(warm_up: str) -> None:
    resolve_name(warm_up)()


def _follow(client: int) -> None:
    """In a new worker: leave Ctrl-C to the client, and end when the client is gone."""

    def watch() -> None:
        while os.getppid() == client:
            time.sleep(TICK)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # It starts no process. Under this method a library's locks leave nothing behind at a kill.
    multiprocessing.set_start_method("fork", force=True)
    # Imports make few cycles, and would spend a second on looking. Closed maps leave large ones.
    gc.set_threshold(10_000)
    threading.Thread(target=watch, daemon=True).start()
