"""A run on Dask workers that share no disk with this process.

The inputs' bytes are the shared part of the graph. Each shard's results come back through a Dask
queue as soon as they are found, and are stored and merged here.
"""

import pickle
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import dask
from distributed import Queue, get_client

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.compute.dask_executor import DaskExecutor, on_the_wire
from psnakes_dist.compute.executor import Tick
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.errors import describe_error
from psnakes_dist.io.files import pieces_of
from psnakes_dist.io.paths import as_path
from psnakes_dist.io.scratch import new_scratch, remove_scratch
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.plan.request import stored_plan
from psnakes_dist.store.jobs import MOST_TRIES, StoppedError
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.results import Found
from psnakes_dist.survey.beams.probing import probe_patch
from psnakes_dist.survey.beams.rounds import (
    Learning,
    Probed,
    Probes,
    after_learning,
    after_round,
    first_learning,
    probed,
)
from psnakes_dist.survey.finishing import Outcome, with_finish
from psnakes_dist.survey.patch.pipeline import process_patch
from psnakes_dist.survey.tasks import KILLER, Searched, store_beams, store_outcomes
from psnakes_dist.survey.work import Work

_unpacking = threading.Lock()


@dataclass(eq=False)
class Upload:
    """A worker keeps the files for as long as it keeps this."""

    name: str  # of the queue, and of the count of tries in the scheduler's metadata
    recipe: Recipe
    layout: Layout
    manifest: Manifest
    files: dict[str, bytes] = field(repr=False)  # by the paths that the recipe has
    _plan: Plan | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Upload, (self.name, self.recipe, self.layout, self.manifest, self.files)

    def plan(self) -> Plan:
        """With the stated beams, on copies of the files in this worker's temporary folder."""
        with _unpacking:
            if self._plan is None:
                weakref.finalize(self, remove_scratch, scratch := new_scratch())
                paths = {}
                for number, (name, content) in enumerate(self.files.items()):
                    (folder := scratch / str(number)).mkdir()
                    (folder / Path(name).name).write_bytes(content)
                    paths[name] = str(folder / Path(name).name)
                self._plan = replace(stored_plan(self.recipe, paths, None), layout=self.layout)
        return self._plan


def search_with_upload(work: Work, executor: DaskExecutor, tick: Tick) -> Outcome:
    """Have the workers search the unfinished patches, and finish the run in this process."""
    plan, store, searched = work.plan, work.store, Searched()
    names, with_maps = work.inputs.fingerprints, plan.outputs.keeps_filtered_maps
    files = work.inputs.reading(
        lambda: {name: b"".join(pieces_of(as_path(name))) for name in names}
    )
    upload = Upload(f"psnakes-{uuid.uuid4().hex}", plan.recipe, plan.layout, store.manifest, files)
    shards = [] if store.manifest.other_detector else store.shards
    pieces = [(shard, own) for shard in shards if (own := store.unfinished(shard, with_maps))]
    results, learning = Queue(upload.name, executor.client), first_learning(plan)

    def store_results(waiting: str) -> None:
        nonlocal learning
        tick(waiting)
        with on_the_wire():
            arrived = results.get(batch=True)
        for result in map(pickle.loads, arrived):
            if isinstance(result, Learning):  # which comes before any patch
                store_beams(work, learning := result)
                continue
            shard, outcomes, seconds = result
            for stage, spent in seconds.items():
                searched.seconds[stage] += spent
            with suppress(StoppedError):
                store_outcomes(work, shard, outcomes, searched)

    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            rounds = after_learning(plan, upload, probe_uploaded, end_uploaded_round)
            executor.compute(
                FanOut(search_uploaded, upload, pieces, _nothing, rounds), store_results
            )
        store_results("")
    finally:
        results.close()
    return with_finish(FanOut(lambda *_: searched, work, [()], after=learning), work).compute_here()


def probe_uploaded(upload: Upload, learning: Learning, *patches: int) -> Probed:
    """The probes of the beams that are still in doubt."""

    def probe(index: int, bands: list[int]) -> Probes:
        if not _may_try(upload, f"beam-{learning.rounds}-{index}"):
            return {}
        return probe_patch(learning.applied_to(upload.plan()), upload.plan().sigmas, index, bands)

    return probed(learning, patches, probe)


@one_blas_thread()
def end_uploaded_round(upload: Upload, learning: Learning, batches: list[Probed]) -> Learning:
    """Fit those beams, and put them in the queue once all are settled."""
    if learning.doubted and not (learning := after_round(upload.plan(), learning, batches)).doubted:
        _put(upload, learning)
    return learning


def search_uploaded(upload: Upload, learning: Learning, shard: range, patches: list[int]) -> None:
    """Put in the queue what is found in some patches, or why not; and each stage's seconds."""
    seconds, outcomes = dict[str, float](), dict[int, Found | str]()
    for index in patches:
        outcomes[index] = KILLER
        if _may_try(upload, str(index)):
            try:
                plan = learning.applied_to(upload.plan())
                manifest = upload.manifest.with_beams_of(plan)
                outcomes[index] = process_patch(plan, manifest, index, seconds)
            except Exception as error:
                outcomes[index] = describe_error(error)
            get_client().set_metadata([upload.name, str(index)], 0)  # it has killed none
    _put(upload, (shard, outcomes, seconds))


def _nothing(*_: object) -> None:
    """The results have gone through the queue."""


def _may_try(upload: Upload, piece: str) -> bool:
    """Whether a piece of work has not yet killed too many workers."""
    client, key = get_client(), [upload.name, piece]
    client.set_metadata(key, tries := client.get_metadata(key, 0) + 1)
    return bool(tries <= MOST_TRIES)


def _put(upload: Upload, result: object) -> None:
    results = Queue(upload.name, get_client())
    results.put(pickle.dumps(result))
    results.close()
