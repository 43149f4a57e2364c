"""What is printed while a run goes, and after it."""

import math
import shlex
import time
from contextlib import suppress
from importlib import import_module
from pathlib import PurePath

import numpy as np
import typer
from astropy.table import Table

from psnakes_dist.catalogue.columns import brightest_first, total_flux
from psnakes_dist.cli.cutting import say_removed
from psnakes_dist.cli.describing import band_line, patches_line
from psnakes_dist.cli.terminal import ProgressLine, duration, say, say_table, warn
from psnakes_dist.compiled import load_compiler
from psnakes_dist.compute import head_start
from psnakes_dist.errors import InputError
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.recipe import Outputs
from psnakes_dist.plan.request import Request
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.settings.config import Config
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import Folder, comes_to_show
from psnakes_dist.store.outputs import output_names, standing_outputs
from psnakes_dist.survey.checks import texts_in
from psnakes_dist.survey.preparation import Intent
from psnakes_dist.survey.runner import Observer, detach_survey, run_survey

SOME_FAILED = 3
BRIGHTEST = 5


class Printer(Observer):
    def __init__(self, compute: Compute, folder: Folder) -> None:
        self.progress, self.outputs, self._compute = ProgressLine(), Outputs(), compute
        self.earlier_outputs: list[str] = []
        self._folder = folder

    def planned(self, intent: Intent) -> None:
        plan = intent.plan
        self.outputs, self.earlier_outputs = plan.outputs, standing_outputs(self._folder)
        for band in plan.bands:
            say(band_line(band))
        for note in filter(None, (*plan.notes, intent.note)):
            say(f"Note: {note}")
        if self._compute.job and _is_on_loopback(self._compute):
            say(
                "Note: Only jobs on the scheduler's own machine can connect. "
                "For other nodes, set cluster.interface."
            )
        say(("Resuming " if intent.resuming else "Searching ") + patches_line(plan))

    def started(self) -> None:
        head_start.meanwhile(_load_the_ending)

    def progressed(self, done: int, total: int) -> None:
        self.progress.update(done, total)

    def waiting(self, cause: str) -> None:
        say(f"Waiting for {cause}.")


def run_and_summarise(config: Config, out: str, overwrite: bool) -> Table:
    start, folder, request = time.monotonic(), Folder.at(out), Request.of(config)
    printer = Printer(request.compute, folder)
    try:
        table = run_survey(request, folder, None, overwrite, printer, write_report_safely)
    finally:
        printer.progress.close()
    false = float(np.sum(1 - table["probability"]))
    say(
        f"\n{len(table):,} sources in {table.meta['AREA']:,.6g} deg², in "
        f"{duration(time.monotonic() - start)}. "
        f"Expected to be false: {false:.1f}."
    )
    if len(table):
        _say_brightest(table)
    for remark in texts_in(table.meta, "REMARK"):
        say(remark)
    for warning in texts_in(table.meta, "WARN"):
        say(f"Warning: {warning}")
    for name in reversed(output_names(printer.outputs)):
        if folder.exists(name):
            say(f"Wrote {PurePath(out, name) if folder.local else folder / name}")
    say_removed(folder, printer.earlier_outputs)
    if failed := table.meta["NFAILED"]:
        comes_to_show(lambda: jobs.failures(folder))
        patch, cause = next(iter(jobs.failures(folder).items()), ("?", "see `psnakes status`"))
        warn(
            f"{failed} patches failed, so {table.meta['MISSAREA']:.4g} deg² are missing. "
            f"Patch {patch}: {cause}"
        )
        warn("Run the same command, without --overwrite, to try them again.")
        raise typer.Exit(SOME_FAILED)
    return table


def submit_and_explain(config: Config, out: str, overwrite: bool) -> None:
    from psnakes_dist.survey.driver import queue_survey

    request, folder = Request.of(config), Folder.at(out)
    printer, as_job = Printer(request.compute, folder), ""
    if request.compute.kind == "queue":
        as_job = f" as job {queue_survey(request, folder, overwrite, printer)}"
    elif request.compute.kind == "scheduler":
        detach_survey(request, folder, overwrite, printer, write_report_safely)
    else:
        raise InputError(
            "submit needs a queue, or a Dask scheduler that is running: give --cluster. "
            f"For {request.compute.spec}, use `psnakes run`."
        )
    say(f"Submitted{as_job}. Follow it with: psnakes status {shlex.quote(out)} --watch")


def _load_the_ending() -> None:
    """What the merge and the report will need. Whatever fails here, they can tell of."""
    with suppress(Exception):
        import_module("psnakes_dist.survey.products")
        load_compiler()
        import_module("psnakes_dist.report.page")
        import_module("psnakes_dist.report.drawing").load_fonts()


def _is_on_loopback(compute: Compute) -> bool:
    from psnakes_dist.compute.job_scripts import Scripts

    return Scripts(compute).on_loopback


def _with_error(value: float, error: float) -> str:
    """Both to the error's second figure."""
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def _say_brightest(table: Table) -> None:
    name = "amplitude" if np.ma.is_masked(table["flux"]) else "flux"
    name = "Y" if "Y" in table.colnames else name
    heading = f"{name} ({table[name].unit})" if table[name].unit else name
    table = table[brightest_first(table)[:BRIGHTEST]]
    levels = total_flux(table) if name == "flux" else (table[name], table[f"{name}_err"])
    rows = [
        (
            row["name"],
            f"{row['ra']:.3f}",
            f"{row['dec']:+.3f}",
            _with_error(level, error),
            f"{row['snr']:.1f}",
            "" if np.ma.is_masked(row["major"]) else f"{row['major']:.2g} x {row['minor']:.2g}",
        )
        for row, level, error in zip(table, *levels, strict=True)
    ]
    size = "FWHM (arcmin)" * any(row[-1] for row in rows)
    say_table(("brightest", "ra", "dec", heading, "S/N", size), rows)
    say()
