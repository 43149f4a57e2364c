"""The one static graph of a run."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed

from psnakes_dist.survey.tasks import Work, finish, search_patches

MOST_PER_TASK, FEWEST_TASKS = 8, 64


def batches(count: int) -> list[tuple[int, int]]:
    """Ranges of neighbouring patches, short enough to keep many workers busy."""
    size = min(max(count // FEWEST_TASKS, 1), MOST_PER_TASK)
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def fan_out(
    task: Callable[..., Any],
    shared: Any,
    pieces: Sequence[tuple[Any, ...]],
    gather: Callable[..., Any],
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


def survey_graph(work: Work) -> Delayed:
    return fan_out(search_patches, work, batches(len(work.plan.layout)), finish)


class _Box:
    """Keeps Dask from looking for keys and tasks in what it holds."""

    def __init__(self, content: Any):
        self._content = content

    def open(self) -> Any:
        return self._content
