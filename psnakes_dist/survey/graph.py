"""The one static graph of a run."""

from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.survey.beams.rounds import after_learning
from psnakes_dist.survey.patch.preload import compile_detector, search_a_small_patch
from psnakes_dist.survey.tasks import Work, end_round, finish, probe_patches, search_patches

MOST_PER_TASK, FEWEST_TASKS = 8, 128


def batches(count: int) -> list[tuple[int, int]]:
    """Ranges of neighbouring patches, short enough to keep many workers busy."""
    size = min(max(count // FEWEST_TASKS, 1), MOST_PER_TASK)
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def survey_graph(work: Work) -> FanOut:
    """The rounds that learn the beams, a task for each batch of patches, and the merge."""
    rounds = after_learning(work.plan, work, probe_patches, end_round)
    return FanOut(search_patches, work, batches(len(work.plan.layout)), finish, rounds, warm_up)


def warm_up() -> None:
    """Load all that the tasks need: this module's imports, and the compiled detector."""
    compile_detector()
    search_a_small_patch()
