"""The shape of every graph: many independent tasks, and one that gathers them."""

import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from dask.delayed import Delayed


class FanOut(NamedTuple):
    """gather(shared, [task(shared, *piece), ...])."""

    task: Callable[..., object]
    shared: object
    pieces: Sequence[tuple[object, ...]]
    gather: Callable[..., object]

    def compute_here(self) -> Any:
        return self.gather(self.shared, [self.task(self.shared, *piece) for piece in self.pieces])

    def delayed(self) -> "Delayed":
        """As a Dask graph. New keys let jobs share a cluster."""
        from dask.delayed import Delayed

        token, task = uuid.uuid4().hex, self.task
        source, last = f"plan-{token}", f"{self.gather.__name__}-{token}"
        steps = {
            (f"{task.__name__}-{token}", number): (task, source, *piece)
            for number, piece in enumerate(self.pieces)
        }
        # The shared part is a task's result, so that it goes to each worker once.
        ends = {source: (_Box(self.shared).open,), last: (self.gather, source, list(steps))}
        return Delayed(last, {**ends, **steps})


class _Box:
    """Keeps Dask from looking for keys and tasks in what it holds."""

    def __init__(self, content: object):
        self._content = content

    def open(self) -> object:
        return self._content
