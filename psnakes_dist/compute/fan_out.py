"""The shape of every graph: many independent tasks, and one that gathers them."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef


def as_list(_shared: object, results: list[object]) -> list[object]:
    """The `gather` of a graph whose caller wants each task's result."""
    return results


class FanOut(NamedTuple):
    """gather(shared, [task(shared, *piece), ...])."""

    task: Callable[..., object]
    shared: object
    pieces: Sequence[tuple[object, ...]]
    gather: Callable[..., object] = as_list

    def compute_here(self) -> Any:
        """The result, from Dask's scheduler for this thread alone."""
        return self.delayed().compute(scheduler="synchronous", optimize_graph=False)

    def delayed(self) -> Delayed:
        """As a Dask graph. New keys let jobs share a cluster."""
        token = uuid.uuid4().hex
        # The shared part has a key of its own, so that it goes to each worker once.
        shared = DataNode(f"plan-{token}", self.shared)
        steps = [
            Task((f"{self.task.__name__}-{token}", number), self.task, TaskRef(shared.key), *piece)
            for number, piece in enumerate(self.pieces)
        ]
        results = List(*(TaskRef(step.key) for step in steps))
        last = Task(f"{self.gather.__name__}-{token}", self.gather, TaskRef(shared.key), results)
        return Delayed(last.key, {node.key: node for node in (shared, *steps, last)})
