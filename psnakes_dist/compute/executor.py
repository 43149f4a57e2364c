"""What every kind of cluster offers to a run."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from dask.delayed import Delayed

TICK = 0.25  # seconds between calls of `tick`

Argument = TypeVar("Argument")
Tick = Callable[[], None]


class Executor(Protocol):
    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> None:
        """Wait for workers, and raise an InputError if `function` finds a problem on one."""

    def compute(self, graph: Delayed, tick: Tick) -> Any:
        """The graph's result. `tick` is called meanwhile, and may raise to stop it."""
