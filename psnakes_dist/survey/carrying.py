"""A run on workers that share no disk with this process.

The inputs' bytes go to each worker once. Results come back, and are stored and merged here.
"""

import threading
import weakref
from dataclasses import dataclass, field, replace
from pathlib import Path

from psnakes_dist.compute.executor import Courier, Tick
from psnakes_dist.errors import describe_error
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.plan.request import stored_plan
from psnakes_dist.store.jobs import record_failure
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.scratch import new_scratch, remove_scratch
from psnakes_dist.survey.graph import batches
from psnakes_dist.survey.tasks import LARGER, Found, Outcome, Searched, Work, finish, searched_patch

_unpacking = threading.Lock()


@dataclass(eq=False)
class Parcel:
    """A worker keeps the files for as long as it keeps this."""

    recipe: Recipe
    layout: Layout
    manifest: Manifest
    files: dict[str, bytes] = field(repr=False)  # by the paths that the recipe has
    _plan: Plan | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Parcel, (self.recipe, self.layout, self.manifest, self.files)

    def plan(self) -> Plan:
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


def carry(work: Work, courier: Courier, tick: Tick) -> Outcome:
    plan, store, searched = work.plan, work.store, Searched()
    names, with_maps = work.inputs.fingerprints, plan.outputs.keeps_filtered_maps
    files = work.inputs.reading(lambda: {name: Path(name).read_bytes() for name in names})
    parcel = Parcel(plan.recipe, plan.layout, store.manifest, files)
    pieces = [
        patches
        for batch in ([] if store.manifest.other_detector else batches(len(plan.layout)))
        if (patches := [at for at in range(*batch) if not store.is_finished(at, with_maps)])
    ]
    for patches, answer in courier.deliver(search_parcel, parcel, pieces, tick):
        results, seconds = answer or ([f"It killed its workers. {LARGER}"] * len(patches), {})
        for stage, spent in seconds.items():
            searched.seconds[stage] += spent
        for index, found in zip(patches, results, strict=True):
            if isinstance(found, str):
                record_failure(work.job, index, found)
                searched.failed[index] = found
            elif work.job.may_work():
                store.write(index, *found)
    return finish(work, [searched])


def search_parcel(parcel: Parcel, patches: list[int]) -> tuple[list[Found | str], dict[str, float]]:
    """For each patch, what was found or why it failed; and the seconds of each stage."""
    plan, results, seconds = parcel.plan(), list[Found | str](), dict[str, float]()
    for index in patches:
        try:
            results.append(searched_patch(plan, parcel.manifest, index, seconds))
        except Exception as error:
            results.append(describe_error(error))
    return results, seconds
