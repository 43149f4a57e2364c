"""What every kind of cluster offers to a run."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from psnakes_dist.errors import RESUME

if TYPE_CHECKING:  # a worker is started before Dask is loaded
    from psnakes_dist.compute.fan_out import FanOut

TICK = 0.25  # seconds between calls of `tick`
# Of workers, for which one task is forgiven. It must outlast the tries of all its patches.
MOST_DEATHS = 40
NO_WORKER, NO_MEMORY = "a worker", "memory: every worker is paused"
KILLED = f"One task killed every worker that tried it. Give them more memory. {RESUME}"

Argument = TypeVar("Argument")
Tick = Callable[[str], None]  # hears what the work is waiting for; empty while it goes on


class Sign(NamedTuple):
    """What is known of a job that has recorded no end."""

    alive: bool
    waiting: str = ""  # for what, if it is alive
    message: str = ""  # why not, if it is not


class Size(NamedTuple):
    """Of a cluster. Each is infinite if it is not known, or is expected to grow."""

    hosts: float = math.inf
    threads: float = math.inf


class Executor(Protocol):
    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> Size:
        """Wait for workers, and raise an InputError if `function` finds a problem on one."""

    def compute(self, graph: "FanOut", tick: Tick) -> Any:
        """The graph's result. `tick` is called meanwhile, and may raise to stop it."""


def ticking_until(compute: Callable[[], Any], tick: Callable[[], None]) -> Any:
    """The result of a call that blocks. It runs in another thread, while this one calls `tick`."""
    result: Future[Any] = Future()

    def call() -> None:
        try:
            result.set_result(compute())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    while not wait([result], TICK).done:
        tick()
    return result.result()


@dataclass
class Patience:
    """How long work may stand still."""

    timeout: float  # seconds
    advice: str  # for when no worker comes
    _moving_at: float = field(default_factory=time.monotonic)

    def renew(self) -> None:
        self._moving_at = time.monotonic()

    def complaint(self, waiting: str) -> str:
        """Empty, until the work has waited too long."""
        if not waiting:
            self.renew()
        if not waiting or time.monotonic() - self._moving_at <= self.timeout:
            return ""
        if waiting == NO_MEMORY:
            return (
                f"Every worker has been paused for memory for {self.timeout:.0f} s. "
                "Free their memory or raise their limit, then run the same command to resume."
            )
        return f"No worker arrived in {self.timeout:.0f} s. {self.advice}"
