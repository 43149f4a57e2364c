"""The one static graph of a run."""

import math

from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.io.fetching import FEW_HOSTS
from psnakes_dist.survey.beams.rounds import after_learning
from psnakes_dist.survey.finishing import with_finish
from psnakes_dist.survey.patch.preload import compile_detector, search_a_small_patch
from psnakes_dist.survey.tasks import end_round, probe_patches, search_patches
from psnakes_dist.survey.work import Work

# A task that reads a bucket has up to so many rows of patches, if that leaves each thread enough.
ROWS, TASKS_PER_THREAD = 4, 2


def survey_graph(work: Work) -> FanOut:
    """The rounds that learn the beams, a task for each shard of patches, the merge and any maps."""
    rounds = after_learning(work.plan, work, probe_patches, end_round)
    shards, step = work.store.shards, _shards_per_task(work)
    pieces = [tuple(shards[start : start + step]) for start in range(0, len(shards), step)]
    return with_finish(FanOut(search_patches, work, pieces, after=rounds, warm_up=warm_up), work)


def _shards_per_task(work: Work) -> int:
    """One, unless a few hosts fetch whole rows of a map. Each then searches all that it fetches."""
    if not (work.plan.recipe.reads_a_bucket and 1 < work.cluster.hosts <= FEW_HOSTS):
        return 1
    count = len(work.plan.layout)
    patches = min(count / (TASKS_PER_THREAD * work.cluster.threads), ROWS * math.sqrt(count))
    return max(math.ceil(patches / work.store.shard_size), 1)


def warm_up() -> None:
    """Load all that the tasks need: this module's imports, and the compiled detector."""
    compile_detector()
    search_a_small_patch()
