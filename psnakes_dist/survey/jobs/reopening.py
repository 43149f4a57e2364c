"""A stored run with its maps, for what is measured in them afterwards."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import stored_plan
from psnakes_dist.store.inputs import Inputs, find_inputs
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs.detector_versions import measured_note


class Reopened(NamedTuple):
    store: Store
    plan: Plan
    inputs: Inputs
    notes: list[str]


def reopen(store: Store, places: Sequence[Path] = ()) -> Reopened:
    """The inputs must have the bytes that they had. If they have moved, `places` may say where."""
    folder, manifest, stored = store.folder, store.manifest, store.manifest.inputs
    if manifest.epochs:  # their mean is stored, so only each band's own map is needed
        stored = {name: stored[name] for name in map(str, store.recipe.inputs)}
    paths = find_inputs(stored, Path(folder.location) if folder.local else None, places)
    inputs = Inputs({paths[name]: stored[name] for name in stored}, dict.fromkeys(paths.values()))
    rest = manifest.learnt_beams, manifest.epochs, store.layout
    plan = inputs.reading(lambda: stored_plan(store.recipe, paths, *rest))
    notes = [f"{old} is read from {now}." for old, now in paths.items() if now != old]
    notes += filter(None, [measured_note(manifest)])
    return Reopened(store, plan, inputs, notes)
