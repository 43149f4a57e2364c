"""The one static graph of a run."""

from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.survey.tasks import Work, finish, search_patches

MOST_PER_TASK, FEWEST_TASKS = 8, 128


def batches(count: int) -> list[tuple[int, int]]:
    """Ranges of neighbouring patches, short enough to keep many workers busy."""
    size = min(max(count // FEWEST_TASKS, 1), MOST_PER_TASK)
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def survey_graph(work: Work) -> FanOut:
    """A task for each batch of patches, and one that merges them."""
    return FanOut(search_patches, work, batches(len(work.plan.layout)), finish)
