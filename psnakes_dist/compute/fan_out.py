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
    """gather(shared, [task(shared, *piece), ...]).

    Anything that it comes `after` follows `shared` among the arguments. If that is another FanOut,
    with the same `shared`, its result does.
    """

    task: Callable[..., object]
    shared: object
    pieces: Sequence[tuple[object, ...]]
    gather: Callable[..., object] = as_list
    after: object = None
    warm_up: Callable[[], None] | None = None  # which a new local worker calls before any task

    def compute_here(self) -> Any:
        """The result, from Dask's scheduler for this thread alone."""
        return self.delayed().compute(scheduler="synchronous", optimize_graph=False)

    def delayed(self) -> Delayed:
        """As a Dask graph. New keys let jobs share a cluster."""
        token = uuid.uuid4().hex
        # The shared part has a key of its own, so that it goes to each worker once.
        shared = DataNode(f"plan-{token}", self.shared)
        nodes = self._tasks(TaskRef(shared.key), token)
        return Delayed(nodes[-1].key, {node.key: node for node in (shared, *nodes)})

    def _tasks(self, shared: TaskRef, token: str) -> list[Task]:
        """Those before it, its own, and last the one that gathers."""
        earlier, given = list[Task](), [shared, *filter(None, [self.after])]
        if isinstance(self.after, FanOut):
            earlier = self.after._tasks(shared, token)
            given[1] = TaskRef(earlier[-1].key)
        steps = [
            Task((f"{self.task.__name__}-{token}", number), self.task, *given, *piece)
            for number, piece in enumerate(self.pieces, len(earlier))
        ]
        results = List(*(TaskRef(step.key) for step in steps))
        key = f"{self.gather.__name__}-{len(earlier)}-{token}"
        return [*earlier, *steps, Task(key, self.gather, *given, results)]
