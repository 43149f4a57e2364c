"""The files of a finished run: its catalogues, and maps in the input's own pixels."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import map_coordinates

from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.errors import InputError
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.maps.pieces import Values, write_map
from psnakes_dist.sky.reading.beam_images import MapBeam, beam_image_file
from psnakes_dist.store import upgrade
from psnakes_dist.store.catalogue import is_present_cut
from psnakes_dist.store.folder import LAG, STORE, comes_to_show
from psnakes_dist.store.inputs import Inputs
from psnakes_dist.store.jobs import Job, StoppedError, failures, record_failure
from psnakes_dist.store.odds import write_odds
from psnakes_dist.store.outputs import (
    FOOTPRINT,
    LIGHT_CURVES,
    catalogue_names,
    discard_outputs,
    outputs_of,
)
from psnakes_dist.store.store import Store
from psnakes_dist.survey.checks.footprint import measure_footprint, store_footprint
from psnakes_dist.survey.reduce.altered_maps import (
    band_painter,
    core_pixels,
    model_pieces,
    painted,
)
from psnakes_dist.survey.reduce.reduction import Reduction, reduce_run
from psnakes_dist.survey.reduce.searched_cells import moc_file


def write_products(
    plan: Plan, store: Store, job: Job, inputs: Inputs, stored: set[int], failed: dict[int, str]
) -> Reduction:
    """`stored` and `failed` are the patches as the tasks have reported them."""
    folder, band = store.folder, plan.bands[0]
    needs_all_bands = upgrade.needs_all_bands(store.manifest.detector)
    if not plan.epochs:
        measure = partial(measure_footprint, plan.observation, needs_all_bands)
        store_footprint(folder, inputs.reading(measure))
    reduction, recorded = _reduced_when_shown(store, stored), failures(folder)
    _require_job(job)
    for patch in set(reduction.missing) - set(recorded):
        store.forget(patch)
        cause = failed.get(patch, "Its result in the store is missing or damaged.")
        record_failure(job, patch, cause)
    for patch in set(recorded) - set(reduction.missing):  # a second try at it succeeded
        folder.remove(f"{STORE}/failures/{patch}")
    if not reduction.missing and not reduction.coverage["searched"].any():
        raise InputError(
            f"{band.name} has nothing to search: it is blank, or what is not masked is too small "
            "or too scattered. Check the field, the beam, and that the mask is 1 where data are "
            "kept."
        )
    table = reduction.table
    _require_job(job)
    write_odds(folder, reduction.odds)
    if not is_present_cut(folder, table):
        discard_outputs(folder)
    ledger = outputs_of(folder)
    for name, own in zip(plan.beam_names, plan.bands, strict=True):
        beam = MapBeam(own.beam, own.filter, own.drifts, own.restoring_area)
        ledger.write(name, beam_image_file(beam, own.map.frame))
    searched = reduction.coverage["searched"].sum(axis=1)
    ledger.write(FOOTPRINT, moc_file(store, plan.observation, searched))
    for (kind, at), names in plan.map_names.items():
        with ExitStack() as files:
            first, *copies = (files.enter_context(ledger.building(name)) for name in names)
            inputs.reading(partial(_write_map, kind, at, first, plan, reduction))
            for copy in copies:
                shutil.copyfile(first, copy)
    write_light_curves(reduction)
    for file in catalogue_names(plan.outputs):
        content = encode(table, file)
        _require_job(job)
        ledger.write(file, content)
    return reduction


def write_light_curves(reduction: Reduction) -> None:
    """Those of the run's own catalogue, if it has any."""
    if reduction.curves:
        content = reduction.curves.file(reduction.kept(), reduction.table["name"])
        outputs_of(reduction.store.folder).write(LIGHT_CURVES, content)


def _reduced_when_shown(store: Store, stored: set[int]) -> Reduction:
    reduction, deadline = reduce_run(store), time.monotonic() + LAG
    unseen = stored.intersection(reduction.missing)
    late = [comes_to_show(partial(store.result, patch), deadline) for patch in unseen]
    return reduce_run(store) if any(late) else reduction


def _require_job(job: Job) -> None:
    if not job.may_work():
        raise StoppedError("The run was stopped before its catalogue was written.")


def _write_map(kind: str, at: int, path: Path, plan: Plan, reduction: Reduction) -> None:
    band = plan.bands[at]
    values: Values
    if kind in ("snr", "noise"):
        values = _filtered(("snr", "noise").index(kind), plan, reduction.store)
    else:
        sign = 1.0 if kind == "model" else -1.0
        painter = band_painter(plan, reduction.rows[reduction.kept()], at, sign)
        values = model_pieces(band, painter) if sign > 0 else painted(plan.layout, band, painter)
    write_map(band.map, path, "" if kind == "snr" else band.unit.text, values)


def _filtered(layer: int, plan: Plan, store: Store) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    layout, band = plan.layout, plan.bands[0]
    for patch in range(len(layout)):
        if (maps := store.image("maps", patch)) is not None:
            pixels = core_pixels(layout, band, patch)[0]
            missing = np.isnan(band.read(pixels, layout.plane(patch), layout.grid)[0])
            places = [layout.grid.to_pixels(pixels.y), layout.grid.to_pixels(pixels.x)]
            yield (
                pixels.place,
                np.where(
                    missing, np.nan, map_coordinates(maps[layer], places, order=3 - 2 * layer)
                ),
            )
