"""What `psnakes cut` writes, and what it says of it."""

from dataclasses import replace
from pathlib import Path

import typer

from psnakes_dist.cli.options import check_output, write_table
from psnakes_dist.cli.terminal import SOME_FAILED, note, say, say_removed
from psnakes_dist.errors import InputError
from psnakes_dist.products.cuts import replace_cut
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.rounding import plain
from psnakes_dist.store import outputs
from psnakes_dist.store.catalogue import is_present_cut
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs.detector_versions import kept_rows_note
from psnakes_dist.survey.reduce.reduction import FLOOR_REACHED, reduce_run
from psnakes_dist.survey.reduce.writing import write_light_curves


def write_cut(
    folder: Folder, asked: outputs.Cut | None, where: str, out: Path, overwrite: bool
) -> None:
    """Written over one of the run's own catalogues, it becomes the cut of the whole folder."""
    store = Store.open(folder)
    check_output(out, overwrite, run=folder.location)
    note(kept_rows_note(store.manifest))
    reduction = reduce_run(store)
    cut = asked or reduction.cut
    table, before = reduction.catalogue(cut, where), outputs.outputs_of(folder).standing()
    inside = Folder.at(out.parent) == folder and outputs.is_catalogue(out.name)
    if inside and where:
        raise InputError(f"The run's own {out.name} is cut by odds alone. Give another --out.")
    present = inside and is_present_cut(folder, table)
    if inside and not present and out.name in (*before, outputs.CATALOGUE):
        written = replace_cut(folder, table, cut)
        write_light_curves(reduction := replace(reduction, cut=cut))
        write_report_safely(reduction)
        say(f"This is now the run's cut, in {', '.join([*written, outputs.REPORT])}.")
        say_removed(folder, before)
    else:
        write_table(table, out, overwrite)
        if present:  # so that it goes when the cut changes
            outputs.outputs_of(folder).adopt(out.name)
    say(
        f"Wrote {len(table):,} sources to {out}. "
        f"Expected to be false: {sum(1 - table['probability']):.1f}."
    )
    if asked and reduction.reaches_floor(asked):
        say(FLOOR_REACHED)
    if table.meta["NFAILED"]:
        area = plain(table.meta["MISSAREA"], 4)
        say(f"{table.meta['NFAILED']} patches have no result, so {area} deg² are missing.")
        raise typer.Exit(SOME_FAILED)
