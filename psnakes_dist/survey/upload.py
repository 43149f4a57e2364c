"""A run on Dask workers that share no disk with this process.

The inputs' bytes are the shared part of the graph. Each patch's result comes back through a Dask
queue as soon as it is found, and is stored and merged here.
"""

import pickle
import threading
import uuid
import weakref
from dataclasses import dataclass, field, replace
from pathlib import Path

import dask
from distributed import Queue, get_client

from psnakes_dist.compute.dask_executor import DaskExecutor, on_the_wire
from psnakes_dist.compute.executor import Tick
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.errors import describe_error
from psnakes_dist.io.scratch import new_scratch, remove_scratch
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.plan.request import stored_plan
from psnakes_dist.store.jobs import MOST_TRIES, record_failure
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.survey.patch.pipeline import process_patch
from psnakes_dist.survey.tasks import KILLER, Outcome, Searched, Work, finish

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
        """The run's plan, on copies of the files in this worker's temporary folder."""
        with _unpacking:
            if self._plan is None:
                weakref.finalize(self, remove_scratch, scratch := new_scratch())
                paths = {}
                for number, (name, content) in enumerate(self.files.items()):
                    (folder := scratch / str(number)).mkdir()
                    (folder / Path(name).name).write_bytes(content)
                    paths[name] = str(folder / Path(name).name)
                self._plan = replace(stored_plan(self.recipe, paths), layout=self.layout)
        return self._plan


def search_with_upload(work: Work, executor: DaskExecutor, tick: Tick) -> Outcome:
    """Have the workers search the unfinished patches, and finish the run in this process."""
    plan, store, searched = work.plan, work.store, Searched()
    names, with_maps = work.inputs.fingerprints, plan.outputs.keeps_filtered_maps
    files = work.inputs.reading(lambda: {name: Path(name).read_bytes() for name in names})
    upload = Upload(f"psnakes-{uuid.uuid4().hex}", plan.recipe, plan.layout, store.manifest, files)
    wanted = range(0 if store.manifest.other_detector else len(plan.layout))
    pieces = [(index,) for index in wanted if not store.is_finished(index, with_maps)]
    results = Queue(upload.name, executor.client)

    def store_results(waiting: str) -> None:
        tick(waiting)
        with on_the_wire():
            arrived = results.get(batch=True)
        for index, found, seconds in map(pickle.loads, arrived):
            for stage, spent in seconds.items():
                searched.seconds[stage] += spent
            if isinstance(found, str):
                record_failure(work.job, index, found)
                searched.failed[index] = found
            elif work.job.may_work():
                store.write(index, found)

    try:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            executor.compute(FanOut(search_uploaded, upload, pieces), store_results)
        store_results("")
    finally:
        results.close()
    return finish(work, [searched])


def search_uploaded(upload: Upload, index: int) -> None:
    """Put in the queue what is found in a patch, or why it failed; and each stage's seconds."""
    client, key, seconds = get_client(), [upload.name, str(index)], dict[str, float]()
    client.set_metadata(key, tries := client.get_metadata(key, 0) + 1)
    found: object = KILLER
    if tries <= MOST_TRIES:
        try:
            found = process_patch(upload.plan(), upload.manifest, index, seconds)
        except Exception as error:
            found = describe_error(error)
    results = Queue(upload.name, client)
    results.put(pickle.dumps((index, found, seconds)))
    results.close()
