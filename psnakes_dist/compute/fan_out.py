"""The shape of every graph: many independent tasks, and one that gathers them."""

import uuid
from collections.abc import Callable, Sequence

from dask.delayed import Delayed


def fan_out(
    task: Callable[..., object],
    shared: object,
    pieces: Sequence[tuple[object, ...]],
    gather: Callable[..., object],
) -> Delayed:
    """gather(shared, [task(shared, *piece), ...]). New keys let jobs share a cluster."""
    token = uuid.uuid4().hex
    source, last = f"plan-{token}", f"{gather.__name__}-{token}"
    steps = {
        (f"{task.__name__}-{token}", n): (task, source, *piece) for n, piece in enumerate(pieces)
    }
    # The shared part is a task's result, so that it goes to each worker once.
    return Delayed(
        last, {source: (_Box(shared).open,), **steps, last: (gather, source, list(steps))}
    )


class _Box:
    """Keeps Dask from looking for keys and tasks in what it holds."""

    def __init__(self, content: object):
        self._content = content

    def open(self) -> object:
        return self._content
