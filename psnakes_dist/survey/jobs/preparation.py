"""Making a run folder ready: new, resumed or overwritten."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import yaml

from psnakes_dist.errors import OUT, OVERWRITE, RESUME, InputError, RunError, describe_error
from psnakes_dist.io import bucket
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.plan.request import Request, with_learnt
from psnakes_dist.store import jobs
from psnakes_dist.store.epochs import EpochStore
from psnakes_dist.store.folder import STORE, Folder, Record
from psnakes_dist.store.inputs import Fingerprint, Inputs, inputs_at, versions_of
from psnakes_dist.store.manifest import FORMAT, Manifest, identity, manifest_of, stored_digest
from psnakes_dist.store.outputs import (
    CONFIG,
    FILTERED_MAPS,
    choose_cut,
    chosen_cut,
    discard_outputs,
    output_names,
    outputs_of,
)
from psnakes_dist.store.shards import finished_patches
from psnakes_dist.store.store import Store, create_store
from psnakes_dist.store.writing.drafts import discard_drafts
from psnakes_dist.survey.checks.footprint import store_footprint
from psnakes_dist.survey.jobs.detector_versions import (
    check_maps_are_stored,
    is_complete,
    kept_rows_note,
    searched_again_note,
)
from psnakes_dist.survey.jobs.epochs import with_epochs
from psnakes_dist.survey.jobs.populations import taken_populations

BEYOND = "A new epoch lies beyond the run's patches"


@dataclass(frozen=True)
class Intent:
    """What a job is to do with its folder."""

    plan: Plan
    manifest: Manifest
    inputs: Inputs
    resuming: bool = False  # the results that are there stay
    found_digest: int | None = None  # of the run that was there, unless any may be overwritten
    note: str = ""  # about that run
    config: Record | None = None  # for config.yaml, if that is to keep the user's patterns
    outdated: Sequence[int] = ()  # the patches that added epochs may have data in
    keeps_config: bool = False  # config.yaml is the user's own, and gave these settings


def intent_for(request: Request, folder: Folder, overwrite: bool) -> Intent:
    """Plan the run, and check that the folder can take it. Nothing is written."""
    if not folder.local:
        bucket.require_bucket(folder.location)
    earlier = None if overwrite or not _holds_a_run(folder) else Store.open(folder)
    intent = (_for_epochs if request.is_of_epochs else _for_maps)(request, earlier)
    taken = taken_populations(intent.plan.recipe, intent.manifest)
    intent = replace(intent, manifest=replace(intent.manifest, populations=taken))
    own = folder.local and not outputs_of(folder).is_replaceable(CONFIG)
    intent = replace(intent, keeps_config=own and request.is_in(Path(folder / CONFIG)))
    _check_room(intent, folder, reuses_disk=overwrite or earlier is not None)
    return intent


def _new(request: Request, plan: Plan, inputs: Inputs) -> Intent:
    return Intent(plan, manifest_of(plan, inputs.fingerprints, request.open_keys), inputs)


def _for_maps(request: Request, earlier: Store | None) -> Intent:
    versions = versions_of(request.inputs)
    # Defaults may change between releases. A run keeps the ones that it began with.
    plan = request.plan(earlier.manifest.default_tiling() if earlier else None)
    intent = _new(request, plan, inputs_at(versions))
    return intent if earlier is None else _going_on_from(earlier, intent, request)


def _for_epochs(asked: Request, earlier: Store | None) -> Intent:
    request, inputs = with_epochs(asked, earlier)
    intent = _adding(request, inputs, earlier) if earlier else _new(request, request.plan(), inputs)
    manifest = replace(
        intent.manifest,
        epochs=request.epochs,
        left_out=[own.with_flags() for own in request.left_out],
        versions={name: list(own or ()) for name, own in inputs.versions.items()},
    )
    given = {key: asked.as_mapping()[key] for key in ("maps", "tiling")}
    return replace(intent, manifest=manifest, config=manifest.settings | given)


def _adding(request: Request, inputs: Inputs, earlier: Store) -> Intent:
    """Of any epochs that a run lacks. Its patches stay, unless those reach beyond them."""
    stored, layout = earlier.manifest, earlier.layout
    plan, added = (
        request.plan(stored.default_tiling(), layout),
        request.epochs[len(stored.epochs) :],
    )
    intent = _going_on_from(earlier, _new(request, plan, inputs), request)
    if added and (stored.other_detector or not all(own.lies_in(layout) for own in added)):
        cause = f"The run is of {stored.other_detector}" if stored.other_detector else BEYOND
        note = f"{cause}, so all the epochs are searched again."
        return replace(_new(request, request.plan(), inputs), found_digest=stored.digest, note=note)
    touched = (at for at in range(len(layout)) if any(own.may_touch(layout, at) for own in added))
    return replace(intent, outdated=list(touched))


def _going_on_from(earlier: Store, new: Intent, request: Request) -> Intent:
    stored, plan, inputs = earlier.manifest, new.plan, new.inputs.fingerprints
    if stored.other_detector and _changed(plan.recipe, inputs, earlier):
        # Another release may have read the same headers otherwise.
        plan = request.plan_as_read_by(earlier.recipe, stored.default_tiling())
    _check_same(plan.recipe, inputs, earlier)
    if stored.other_detector:
        if not is_complete(earlier):
            plan = request.plan()  # nothing of the run stays, so neither do its defaults
            manifest = manifest_of(plan, inputs, request.open_keys)
            note = searched_again_note(stored)
            return Intent(plan, manifest, new.inputs, found_digest=stored.digest, note=note)
        check_maps_are_stored(earlier, plan.outputs)
    note = kept_rows_note(stored)
    for key in _changed(new.plan.recipe, inputs, earlier)[:1]:
        note += (
            f" That would correct {key}, which is now read otherwise from the header."
            if key.startswith("maps.") and not key.endswith("pixel_window")
            else f" That would change {key}, which has another default now."
        )
    manifest = replace(stored, settings=plan.recipe.settings, inputs=inputs)
    plan = replace(plan, layout=earlier.layout)
    if (learnt := stored.learnt_beams) is not None:
        plan = with_learnt(plan, learnt)
    return Intent(plan, manifest, new.inputs, True, stored.digest, note)


def prepare(intent: Intent, job: jobs.Job, overwrite: bool) -> Store:
    """Set up the folder that `job` has claimed."""
    plan, manifest = intent.plan, intent.manifest
    folder, store = job.folder, Store(job.folder, manifest)
    found = stored_digest(folder)
    if not overwrite and found != intent.found_digest:
        raise InputError(f"Another run has just changed {folder.location}. Try again.")
    for earlier in jobs.all_jobs(folder):
        discard_drafts(earlier)
    if intent.resuming:
        store.remove_drafts()
        for patch in jobs.failures(folder):
            folder.remove(f"{STORE}/failures/{patch}")
        before, now = Store.open(folder).recipe.outputs, plan.outputs
        if chosen_cut(folder) or (before.purity, before.prefix) != (now.purity, now.prefix):
            discard_outputs(folder, keep=FILTERED_MAPS)
            choose_cut(folder, None)
        store.forget(intent.outdated)
    else:
        _clear(folder)
        create_store(folder, plan, manifest)
        if plan.epochs:
            EpochStore(store).create()
    manifest.write(folder)
    if plan.recipe.reads_a_bucket:
        # It takes pixels from all over, and this host has fetched them all for the fingerprint.
        store_footprint(plan.observation, store, intent.inputs)
    if not intent.keeps_config:
        text = yaml.safe_dump(
            intent.config or manifest.settings, sort_keys=False, allow_unicode=True
        )
        outputs_of(folder).write(CONFIG, text.encode())
    return store


def _holds_a_run(folder: Folder) -> bool:
    """Whether the folder has a whole store. Raises if it has something else in that place."""
    try:
        record, contents = folder.read_record(), folder.names(STORE)
    except (InputError, RunError) as error:
        raise InputError(str(error).removesuffix(f" {RESUME}")) from None
    except Exception as error:
        raise InputError(
            f"{folder.location} cannot be read ({describe_error(error)}). "
            "Check the path and the access."
        ) from None
    if record is not None and record.get("format") == FORMAT:
        return True
    if record is None and "zarr.json" in contents and "jobs" in contents:
        raise InputError(f"{folder / STORE} is damaged.", "Run again with {}.", OVERWRITE)
    return False


def _changed(recipe: Recipe, inputs: dict[str, Fingerprint], earlier: Store) -> list[str]:
    """The keys of the science settings that differ from the earlier run's."""
    wanted = identity(recipe.science, inputs)
    stored = identity(earlier.recipe.science, earlier.manifest.inputs)
    return [key for key in wanted | stored if wanted.get(key) != stored.get(key)]


def _check_same(recipe: Recipe, inputs: dict[str, Fingerprint], earlier: Store) -> None:
    if not (changed := _changed(recipe, inputs, earlier)):
        return
    key, folder, stored = changed[0], earlier.folder, earlier.recipe.science
    value = recipe.science.get(key)
    if isinstance(value, Path):
        cause = f"another input: {value} is not the file that it was made from"
    else:
        cause = (
            f"other settings: {key} was {str(stored.get(key))[:40]}, and is now {str(value)[:40]}"
        )
    hint = " To move the threshold, use `psnakes cut`." if key.endswith("threshold") else ""
    raise InputError(
        f"{folder.location} holds a run with {cause}.",
        "Give {}, or another {}." + hint,
        OVERWRITE,
        OUT,
    )


def _check_room(intent: Intent, folder: Folder, reuses_disk: bool) -> None:
    plan, ledger, contents = intent.plan, outputs_of(folder), folder.names(STORE)
    if folder.local and Path(folder.location).is_file():
        raise InputError(f"{folder.location} is a file.", "Give a folder as {}.", OUT)
    if contents and not (
        "jobs" in contents or (folder.read_record() or {}).get("format") == FORMAT
    ):
        raise InputError(
            f"{folder / STORE} was not written by psnakes.", "Move it, or give another {}.", OUT
        )
    for path in plan.recipe.inputs:
        if str(path) in (folder / name for name in ledger.standing()) or path.is_relative_to(
            folder / STORE
        ):
            raise InputError(f"The input {path} is an output of this run.", "Give another {}.", OUT)
    names = output_names(plan)
    ledger.require_replaceable(
        name for name in names if not (name == CONFIG and intent.keeps_config)
    )
    done = finished_patches(folder) if reuses_disk else 0
    needed, free = plan.disk_bytes * max(1 - done / len(plan.layout), 0), folder.free_bytes()
    if needed > free:
        raise InputError(
            f"The run needs up to {needed / 1e6:,.0f} MB, and the disk of {folder.location} has "
            f"{free / 1e6:,.0f} MB free.",
            "Free some space, or give another {}.",
            OUT,
        )


def _clear(folder: Folder) -> None:
    """Remove what an earlier run wrote, but for its jobs, which keep its tasks from working on."""
    folder.remove(f"{STORE}/zarr.json")
    ledger = outputs_of(folder)
    for name in ledger.standing():
        ledger.discard(name)
    for name in folder.names(STORE):
        if name not in ("jobs", "outputs"):
            folder.remove(f"{STORE}/{name}")
