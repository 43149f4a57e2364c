"""The one static graph of a run."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask import delayed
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
    # Made by a task, since the scheduler would otherwise send a copy with every other task.
    source = delayed(_Box(shared).open)(dask_key_name=f"plan-{token}")
    step = delayed(task)
    results = [
        step(source, *piece, dask_key_name=(f"{task.__name__}-{token}", n))
        for n, piece in enumerate(pieces)
    ]
    return delayed(gather)(source, results, dask_key_name=f"{gather.__name__}-{token}")


def survey_graph(work: Work) -> Delayed:
    return fan_out(search_patches, work, batches(len(work.plan.layout)), finish)


class _Box:
    """Keeps Dask from taking a dataclass apart to look for its own collections."""

    def __init__(self, content: Any):
        self._content = content

    def open(self) -> Any:
        return self._content
