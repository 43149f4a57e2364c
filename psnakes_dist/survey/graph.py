"""The one static graph of a run."""

from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.survey.beams.rounds import after_learning
from psnakes_dist.survey.finishing import with_finish
from psnakes_dist.survey.patch.preload import compile_detector, search_a_small_patch
from psnakes_dist.survey.tasks import end_round, probe_patches, search_patches
from psnakes_dist.survey.work import Work


def survey_graph(work: Work) -> FanOut:
    """The rounds that learn the beams, a task for each shard of patches, the merge and any maps."""
    rounds = after_learning(work.plan, work, probe_patches, end_round)
    shards = [(shard,) for shard in work.store.shards]
    return with_finish(FanOut(search_patches, work, shards, after=rounds, warm_up=warm_up), work)


def warm_up() -> None:
    """Load all that the tasks need: this module's imports, and the compiled detector."""
    compile_detector()
    search_a_small_patch()
