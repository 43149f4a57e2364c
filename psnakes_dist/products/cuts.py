"""Changing the cut of a run folder. Every output in it is of the same cut."""

from astropy.table import Table

from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.compute.liveness import state_of
from psnakes_dist.errors import OUT, InputError
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.jobs import latest_job
from psnakes_dist.store.outputs import (
    CATALOGUE,
    FILTERED_MAPS,
    LIGHT_CURVES,
    REPORT,
    Cut,
    choose_cut,
    discard_outputs,
    is_catalogue,
    outputs_of,
)


def replace_cut(folder: Folder, table: Table, cut: Cut) -> list[str]:
    """Make `table` the run's catalogue, in each format that stands. Returns the files' names."""
    job = latest_job(folder)
    if job is not None and state_of(job) == "running":
        raise InputError(
            f"A run is working in {folder.location}.", "Wait, or give another {}.", OUT
        )
    ledger = outputs_of(folder)
    others = [name for name in ledger.standing() if is_catalogue(name) and name != CATALOGUE]
    contents = {name: encode(table, name) for name in [*others, CATALOGUE]}
    ledger.require_replaceable([*contents, REPORT, *{LIGHT_CURVES} & {*ledger.standing()}])
    discard_outputs(folder, keep=FILTERED_MAPS)
    choose_cut(folder, cut)
    for name, content in contents.items():
        ledger.write(name, content)
    return list(contents)
