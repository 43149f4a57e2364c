"""Making a run folder ready: new, resumed or overwritten."""

from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from psnakes_dist.errors import InputError, describe_error
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.plan.request import Request, stored_plan
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import STORE, Folder
from psnakes_dist.store.manifest import (
    FORMAT,
    Fingerprint,
    Manifest,
    fingerprint,
    identity,
    manifest_of,
)
from psnakes_dist.store.outputs import CONFIG, output_names, record_outputs, written_outputs
from psnakes_dist.store.store import Store, create_store
from psnakes_dist.survey.detector_versions import (
    check_maps_are_stored,
    is_complete,
    kept_rows_note,
    searched_again_note,
)


@dataclass(frozen=True)
class Intent:
    """What a job is to do with its folder."""

    plan: Plan
    manifest: Manifest
    resuming: bool = False  # the results that are there stay
    found_stamp: int | None = None  # of the run that was there, unless any may be overwritten
    note: str = ""  # about that run


def intent_for(request: Request, folder: Folder, overwrite: bool) -> Intent:
    """Plan the run, and check that the folder can take it. Nothing is written."""
    earlier = None if overwrite or not _holds_a_run(folder) else Store.open(folder)
    # Defaults may change between releases. A run keeps the ones that it began with.
    plan = request.plan(earlier.manifest.default_tiling() if earlier else None)
    inputs = {str(path): fingerprint(path) for path in plan.recipe.inputs}
    intent = Intent(plan, manifest_of(plan, inputs, request.open_keys))
    if earlier is not None:
        _check_same(plan.recipe, inputs, earlier)
        intent = _going_on_from(earlier, intent)
    _check_room(intent.plan, folder, reuses_disk=overwrite or earlier is not None)
    return intent


def _going_on_from(earlier: Store, new: Intent) -> Intent:
    stored = earlier.manifest
    if stored.other_detector:
        if not is_complete(earlier):
            return replace(new, found_stamp=stored.stamp, note=searched_again_note(stored))
        check_maps_are_stored(earlier, new.plan.outputs)
    manifest = replace(stored, settings=new.manifest.settings, inputs=new.manifest.inputs)
    plan = replace(new.plan, layout=earlier.layout)
    return Intent(plan, manifest, True, stored.stamp, kept_rows_note(stored))


def plan_of_run(store: Store) -> Plan:
    """The plan of a stored run, whose inputs must still be as they were."""
    plan = stored_plan(store.recipe)
    for path in plan.recipe.inputs:
        if fingerprint(path) != store.manifest.inputs[str(path)]:
            raise InputError(
                f"{path} has changed since the run was made. Run again with --overwrite."
            )
    return replace(plan, layout=store.layout)


def prepare(intent: Intent, job: jobs.Job, overwrite: bool) -> Store:
    """Set up the folder that `job` has claimed."""
    plan, manifest = intent.plan, intent.manifest
    folder, store = job.folder, Store(job.folder, manifest)
    found = (folder.read_record() or {}).get("stamp")
    if not overwrite and found != intent.found_stamp:
        raise InputError(f"Another run has just changed {folder.location}. Try again.")
    if intent.resuming:
        store.remove_drafts()
        for patch in jobs.failures(folder):
            folder.remove(f"{STORE}/failures/{patch}")
        manifest.write(folder)
    else:
        _clear(folder)
        create_store(folder, plan, manifest)
    record_outputs(folder, output_names(plan.outputs))
    text = yaml.safe_dump(manifest.settings, sort_keys=False, allow_unicode=True)
    folder.write(CONFIG, text.encode())
    return store


def _holds_a_run(folder: Folder) -> bool:
    """Whether the folder has a whole store. Raises if it has something else in that place."""
    try:
        record, contents = folder.read_record(), folder.names(STORE)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{folder.location} cannot be read ({describe_error(error)}). "
            "Check the path and the access."
        ) from None
    if record is not None and record.get("format") == FORMAT:
        return True
    if record is None and "zarr.json" in contents and "jobs" in contents:
        raise InputError(f"{folder / STORE} is damaged. Run again with --overwrite.")
    return False


def _check_same(recipe: Recipe, inputs: dict[str, Fingerprint], earlier: Store) -> None:
    wanted, folder = identity(recipe.science, inputs), earlier.folder
    stored = identity(earlier.recipe.science, earlier.manifest.inputs)
    changed = [key for key in wanted | stored if wanted.get(key) != stored.get(key)]
    if not changed:
        return
    key = changed[0]
    value = recipe.science.get(key)
    if isinstance(value, Path):
        cause = f"another input: {value} is not the file that it was made from"
    else:
        cause = (
            f"other settings: {key} was {str(stored.get(key))[:40]}, and is now {str(value)[:40]}"
        )
    hint = " To move the threshold, use `psnakes cut`." if key.endswith("threshold") else ""
    raise InputError(
        f"{folder.location} holds a run with {cause}. Give --overwrite, or another --out.{hint}"
    )


def _check_room(plan: Plan, folder: Folder, reuses_disk: bool) -> None:
    if folder.local and Path(folder.location).is_file():
        raise InputError(f"{folder.location} is a file. Give a folder as --out.")
    contents = folder.names(STORE)
    ours = "jobs" in contents or (folder.read_record() or {}).get("format") == FORMAT
    foreign = [STORE] if contents and not ours else []
    written = written_outputs(folder)
    foreign += [
        name for name in output_names(plan.outputs) if name not in written and folder.exists(name)
    ]
    if foreign:
        raise InputError(
            f"{folder / foreign[0]} was not written by psnakes. Move it, or give another --out."
        )
    for path in plan.recipe.inputs:
        if str(path) in (folder / name for name in written):
            raise InputError(f"The input {path} is an output of this run. Give another --out.")
    done = jobs.finished_patches(folder) if reuses_disk else 0
    needed, free = plan.disk_bytes * max(1 - done / len(plan.layout), 0), folder.free_bytes()
    if needed > free:
        raise InputError(
            f"The run needs up to {needed / 1e6:,.0f} MB, and the disk of {folder.location} has "
            f"{free / 1e6:,.0f} MB free. Free some space, or give another --out."
        )


def _clear(folder: Folder) -> None:
    """Remove what an earlier run wrote, but for its jobs: they keep its tasks from working on."""
    folder.remove(f"{STORE}/zarr.json")
    for name in written_outputs(folder):
        folder.remove(name)
    for name in folder.names(STORE):
        if name != "jobs":
            folder.remove(f"{STORE}/{name}")
