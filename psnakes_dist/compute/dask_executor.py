"""Running a graph on a `distributed` scheduler, and telling what went wrong in a user's terms."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, fire_and_forget

from psnakes_dist import version
from psnakes_dist.compute.executor import KILLED, TICK, Argument, Patience, Size, Tick
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.compute.liveness import this_process
from psnakes_dist.compute.supervisor import Supervisor, is_kept, lost_workers, waiting_for
from psnakes_dist.errors import RESUME, InputError, RunError, describe_error
from psnakes_dist.store.folder import Record

ASK_EVERY, LEAST_REPLY_TIME = 2.0, 30.0  # seconds
TLS_FILES = ("tls_ca_file", "tls_client_cert", "tls_client_key")
INSTALL = "Install the same version there"
LOST = (
    "The worker %s was lost. What it had finished is kept, and the rest goes to any others. "
    "Check its host, its link and its memory, and start it again: it can join the run."
)


@dataclass
class DaskExecutor:
    """An `Executor` on a `distributed` scheduler."""

    client: Client
    patience: Patience
    # Adds to what is said of a wait for workers, and raises if none can come.
    supply: Callable[[str], str] = str
    may_grow: bool = False

    def check_scheduler(self) -> None:
        """It unpacks the graph, so it needs psnakes as the workers do."""
        try:
            theirs = self._ask(_version)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The scheduler cannot load this psnakes ({describe_error(error)}). {INSTALL}."
            ) from None
        if theirs != _version():
            raise InputError(f"The scheduler has psnakes {theirs}, not {_version()}. {INSTALL}.")

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> Size:
        self.patience.renew()
        while waiting := self._waiting():
            tick(waiting)
            time.sleep(TICK)
        try:
            with on_the_wire():
                problems = self.client.run(function, argument, on_error="return")
        except (ImportError, AttributeError, TypeError) as error:
            problems = {"": error}
        for address, problem in problems.items():
            if isinstance(problem, RunError):
                raise problem
            if isinstance(problem, OSError):
                continue  # it has just left, or its first task will meet the same error
            if isinstance(problem, Exception):
                problem = f"cannot load psnakes ({describe_error(problem)}). {INSTALL}"
            if problem:
                raise InputError(f"The worker {address} {problem}.")
        if self.may_grow:
            return Size()
        with on_the_wire():
            processes = self.client.run(this_process, on_error="ignore")
            threads = sum(self.client.nthreads().values())
        return Size(len({own["machine"] for own in processes.values()}), threads or math.inf)

    def compute(self, graph: FanOut, tick: Tick) -> Any:
        future, reported = self._begin(graph.delayed(), None), 0
        ended, waiting, asked = threading.Event(), "", time.monotonic()
        future.add_done_callback(lambda _: ended.set())
        self.patience.renew()
        try:
            # A client that has lost its scheduler calls nothing back.
            while not (ended.wait(TICK) or future.done()):
                tick(waiting)
                if time.monotonic() - asked > ASK_EVERY:
                    for address in self._ask(lost_workers, str(future.key))[reported:]:
                        logging.getLogger(__name__).warning(LOST, address)
                        reported += 1
                    waiting, asked = self._waiting(), time.monotonic()
            _raise_its_error(future)
            with on_the_wire():
                return future.result()
        finally:
            future.release()

    def detach(self, fan_out: FanOut, timeout: float) -> Record:
        """Hand the graph over for good. Returns what is needed to ask after it."""
        graph = fan_out.delayed()
        future = self._begin(graph, replace(self.patience, timeout=timeout))
        fire_and_forget(future)
        while not (future.done() or self._ask(is_kept, graph.key)):
            time.sleep(0.05)
        _raise_its_error(future)
        process = self._ask(this_process)
        # Files, but no keys that are held in memory: the record is kept in the run folder.
        named = {name: getattr(self.client.security, name, None) for name in TLS_FILES}
        tls = {name: path for name, path in named.items() if path and "\n" not in path}
        address = self.client.scheduler.address
        return {
            "address": address,
            "key": graph.key,
            "process": process,
            "tls": tls if tls and address.startswith("tls") else None,
        }

    def _begin(self, graph: Delayed, patience: Patience | None) -> Future:
        with on_the_wire():
            self.client.register_plugin(Supervisor(str(graph.key), patience))
            return self.client.compute(graph, optimize_graph=False)

    def _waiting(self) -> str:
        """Raises once the work has waited for too long."""
        waiting = self._ask(waiting_for)
        in_full = self.supply(waiting)
        if complaint := self.patience.complaint(waiting):
            raise RunError(complaint)
        return in_full

    def _ask(self, function: Callable[..., object], *arguments: object) -> Any:
        async def ask() -> object:
            return await self.client.run_on_scheduler(function, *arguments)

        with on_the_wire():
            if self.client.status != "running":
                raise ConnectionError("the connection is closed")
            timeout = max(self.patience.timeout, LEAST_REPLY_TIME)
            return self.client.sync(ask, callback_timeout=timeout)


def _raise_its_error(future: Future) -> None:
    """An error that comes as a task's result arose on the cluster, whatever its type."""
    if future.status != "error":
        return
    try:
        future.result()
    except KilledWorker:
        raise RunError(KILLED) from None
    except OSError as error:
        raise RunError(f"A worker met an error ({describe_error(error)[:200]}). {RESUME}") from None
    except RuntimeError as error:
        if "deserialization of the task graph" not in str(error):
            raise
        raise InputError(
            f"The scheduler cannot unpack the job ({describe_error(error.__cause__ or error)}). "
            "Give it the same packages as the workers."
        ) from None


@contextmanager
def on_the_wire() -> Iterator[None]:
    """For calls to the scheduler, and nothing else: a disk's errors look the same."""
    try:
        yield
    except (CancelledError, OSError) as error:
        raise RunError(
            f"The connection to the scheduler was lost ({describe_error(error)[:200]}). {RESUME}"
        ) from None


def _version() -> str:
    return version.VERSION
