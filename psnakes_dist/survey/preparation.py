"""Making a run folder ready: new, resumed or overwritten."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from psnakes_dist.errors import InputError
from psnakes_dist.survey import jobs
from psnakes_dist.survey.cluster_settings import QUEUES
from psnakes_dist.survey.folder import STORE, Folder, describe_error
from psnakes_dist.survey.manifest import (
    FORMAT,
    Manifest,
    fingerprint,
    identity,
    stamp_of,
)
from psnakes_dist.survey.outputs import CONFIG, output_names, record_outputs, written_outputs
from psnakes_dist.survey.plan import Plan, make_plan
from psnakes_dist.survey.settings import Config, TilingSettings
from psnakes_dist.survey.store import Store, create_store
from psnakes_dist.version import VERSION


def plan_for(config: Config, folder: Folder, overwrite: bool) -> tuple[Plan, Manifest, bool]:
    """The plan, its manifest, and whether it resumes a run. Nothing is written."""
    earlier = None if overwrite or not _holds_a_run(folder) else Store.open(folder)
    open_keys = [key for key in TilingSettings.model_fields if getattr(config.tiling, key) is None]
    if earlier is not None:
        # Defaults may change between releases. A run keeps the ones that it began with.
        kept = {
            key: getattr(earlier.config.tiling, key)
            for key in open_keys
            if key in earlier.manifest.chosen_by_default
        }
        try:
            plan = make_plan(
                config.model_copy(update={"tiling": config.tiling.model_copy(update=kept)})
            )
        except InputError:
            plan = make_plan(config)
    else:
        plan = make_plan(config)
    inputs = {str(path): fingerprint(path) for path in plan.config.inputs()}
    wanted = identity(plan.config.science(), inputs)
    manifest = _manifest_of(plan, inputs, open_keys, stamp_of(wanted))
    if earlier is not None:
        _check_same(
            wanted, identity(earlier.config.science(), earlier.manifest.inputs), plan, folder
        )
        plan = replace(plan, layout=earlier.layout)
        manifest = replace(earlier.manifest, settings=manifest.settings, inputs=inputs)
    _check_room(plan, folder, overwrite, earlier is not None)
    return plan, manifest, earlier is not None


def plan_of_run(store: Store) -> Plan:
    """The plan of a stored run, whose inputs must still be as they were."""
    plan = make_plan(store.config)
    for path in plan.config.inputs():
        if fingerprint(path) != store.manifest.inputs[str(path)]:
            raise InputError(
                f"{path} has changed since the run was made. Run again with --overwrite."
            )
    return replace(plan, layout=store.layout)


def prepare(
    plan: Plan, manifest: Manifest, job: jobs.Job, resuming: bool, overwrite: bool
) -> Store:
    """Set up the folder that `job` has claimed."""
    folder, store = job.folder, Store(job.folder, manifest)
    found = (folder.read_record() or {}).get("stamp")
    if not overwrite and found != (manifest.stamp if resuming else None):
        raise InputError(f"Another run has just changed {folder.location}. Try again.")
    if resuming:
        store.remove_drafts()
        for patch in jobs.failures(folder):
            folder.remove(f"{STORE}/failures/{patch}")
        manifest.write(folder)
    else:
        _clear(folder)
        create_store(folder, plan, manifest)
    record_outputs(folder, output_names(plan.config))
    text = yaml.safe_dump(manifest.settings, sort_keys=False, allow_unicode=True)
    folder.write(CONFIG, text.encode())
    return store


def _manifest_of(plan: Plan, inputs: dict[str, Any], open_keys: list[str], stamp: int) -> Manifest:
    band, grid = plan.bands[0], plan.layout.grid
    priors = [detector.model.amplitude for detector in plan.detectors]
    return Manifest(
        version=VERSION,
        settings=_recorded(plan.config),
        chosen_by_default=open_keys,
        inputs=inputs,
        patches=len(plan.layout),
        unit=band.unit.symbol,
        unit_text=band.unit.text,
        sign=plan.emission.sign,
        intensity=plan.emission.intensity,
        bands=_band_labels(plan),
        compton=None if plan.compton is None else list(plan.compton),
        beam_pixels=band.beam.sigma / grid.pixel,
        smoothing_pixels=band.smoothing(grid),
        amplitude_priors=[prior and [column.tolist() for column in prior] for prior in priors],
        notes=list(plan.notes),
        stamp=stamp,
    )


def _band_labels(plan: Plan) -> list[list[Any]]:
    """Frequencies like 143 or 22p7, with the map's number if two are the same."""
    if len(plan.bands) == 1:
        return []
    labels = [f"{entry.frequency:g}".replace(".", "p") for entry in plan.config.maps]
    unique = [
        label if labels.count(label) == 1 else f"{label}_{at}" for at, label in enumerate(labels)
    ]
    return [[label, band.intensity] for label, band in zip(unique, plan.bands, strict=True)]


def _recorded(config: Config) -> dict[str, Any]:
    """The settings to keep. A scheduler's address and keys are no part of the run."""
    mapping = config.as_mapping()
    if config.cluster.spec not in (*QUEUES, "ray"):
        mapping["cluster"] |= {"spec": "local", "tls": None}
    return mapping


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


def _check_same(wanted: dict[str, Any], stored: dict[str, Any], plan: Plan, folder: Folder) -> None:
    changed = [key for key in wanted | stored if wanted.get(key) != stored.get(key)]
    if not changed:
        return
    key = changed[0]
    value = plan.config.science().get(key)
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


def _check_room(plan: Plan, folder: Folder, overwrite: bool, resuming: bool) -> None:
    if folder.local and Path(folder.location).is_file():
        raise InputError(f"{folder.location} is a file. Give a folder as --out.")
    contents = folder.names(STORE)
    ours = "jobs" in contents or (folder.read_record() or {}).get("format") == FORMAT
    foreign = [STORE] if contents and not ours else []
    written = written_outputs(folder)
    foreign += [
        name for name in output_names(plan.config) if name not in written and folder.exists(name)
    ]
    if foreign:
        raise InputError(
            f"{folder / foreign[0]} was not written by psnakes. Move it, or give another --out."
        )
    for path in plan.config.inputs():
        if str(path) in (folder / name for name in written):
            raise InputError(f"The input {path} is an output of this run. Give another --out.")
    done = jobs.finished_patches(folder) if resuming or overwrite else 0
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
