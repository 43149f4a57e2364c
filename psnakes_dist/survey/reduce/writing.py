"""The files of a finished run: its catalogues, its beams and its footprint."""

import time
from collections.abc import Mapping
from functools import partial

from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import release_pages
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.reading.beam_images import MapBeam, beam_image_file
from psnakes_dist.store.catalogue import is_present_cut
from psnakes_dist.store.folder import LAG, STORE, comes_to_show
from psnakes_dist.store.inputs import Inputs
from psnakes_dist.store.jobs import Job, failures, record_failure
from psnakes_dist.store.odds import write_odds
from psnakes_dist.store.outputs import (
    FOOTPRINT,
    LIGHT_CURVES,
    catalogue_names,
    discard_outputs,
    outputs_of,
)
from psnakes_dist.store.store import Store
from psnakes_dist.survey.checks.footprint import store_footprint
from psnakes_dist.survey.reduce.reduction import Reduction, reduce_run
from psnakes_dist.survey.reduce.searched_cells import Cells, moc_file


def merge_patches(
    plan: Plan,
    store: Store,
    job: Job,
    inputs: Inputs,
    stored: set[int],
    failed: dict[int, str],
    holes: Mapping[int, Cells],
) -> Reduction:
    """Store the odds, and write the beams and the footprint.

    `stored`, `failed` and `holes` are of the patches, as the tasks have reported them.
    """
    folder, band = store.folder, plan.bands[0]
    store_footprint(plan.observation, store, inputs)
    release_pages()
    reduction, recorded = reduced_when_shown(store, stored), failures(folder)
    job.require_work()
    store.forget(unexplained := set(reduction.missing) - set(recorded))
    for patch in unexplained:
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
    job.require_work()
    write_odds(folder, reduction.odds)
    if not is_present_cut(folder, table):
        discard_outputs(folder)
    ledger = outputs_of(folder)
    for name, own in zip(plan.beam_names, plan.bands, strict=True):
        beam = MapBeam(own.beam, own.filter, own.drifts, own.restoring_area)
        ledger.write(name, beam_image_file(beam, own.map.frame))
    searched = reduction.coverage["searched"].sum(axis=1)
    ledger.write(FOOTPRINT, moc_file(store, plan.observation, searched, holes))
    return reduction


def write_catalogues(plan: Plan, reduction: Reduction, job: Job) -> None:
    """In every format that was asked for; and any light curves."""
    write_light_curves(reduction)
    for file in catalogue_names(plan.outputs):
        content = encode(reduction.table, file)
        job.require_work()
        outputs_of(job.folder).write(file, content)


def write_light_curves(reduction: Reduction) -> None:
    """Those of the run's own catalogue, if it has any."""
    if reduction.curves:
        content = reduction.curves.file(reduction.kept(), reduction.table["name"])
        outputs_of(reduction.store.folder).write(LIGHT_CURVES, content)


def reduced_when_shown(store: Store, stored: set[int]) -> Reduction:
    """After a wait for any of the `stored` patches that this machine does not see yet."""
    reduction, deadline = reduce_run(store), time.monotonic() + LAG
    unseen = stored.intersection(reduction.missing)
    late = [comes_to_show(partial(store.result, patch), deadline) for patch in unseen]
    return reduce_run(store) if any(late) else reduction
