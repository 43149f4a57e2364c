"""What is printed while a run goes, and after it."""

import shlex
import time
from pathlib import PurePath

import typer
from astropy.table import Table

from psnakes_dist.cli.describing import band_line, patches_line
from psnakes_dist.cli.terminal import SOME_FAILED, ProgressLine, say, say_removed, say_table, warn
from psnakes_dist.errors import InputError, with_flags
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.request import Request
from psnakes_dist.report.summary import summary_of
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.rounding import duration, plain
from psnakes_dist.settings.config import Config
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import Folder, comes_to_show
from psnakes_dist.store.outputs import output_names, outputs_of
from psnakes_dist.survey.jobs.preparation import Intent
from psnakes_dist.survey.runner import Observer, run_survey


class Printer(Observer):
    def __init__(self, compute: Compute, folder: Folder) -> None:
        self.progress, self._compute = ProgressLine(), compute
        self.outputs: list[str] = []
        self.earlier_outputs: list[str] = []
        self._folder = folder

    def planned(self, intent: Intent) -> None:
        plan = intent.plan
        self.outputs, self.earlier_outputs = output_names(plan), outputs_of(self._folder).standing()
        for at, band in enumerate(plan.bands):
            count = sum(own.band == at for own in plan.epochs)
            say(f"{count:,} epochs like " * bool(count) + band_line(band))
        for note in filter(None, (*plan.notes, intent.note)):
            say(f"Note: {with_flags(note)}")
        if self._compute.job and _is_on_loopback(self._compute):
            say(
                "Note: Only jobs on the scheduler's own machine can connect. "
                "For other nodes, set cluster.interface."
            )
        say(("Resuming " if intent.resuming else "Searching ") + patches_line(plan))

    def progressed(self, done: int, total: int) -> None:
        self.progress.update(done, total)

    def waiting(self, cause: str) -> None:
        say(f"Waiting for {cause}.")


def run_and_summarise(config: Config, out: str, overwrite: bool) -> Table:
    """Run, and print the progress and the result. Exits with 3 if patches have failed."""
    start, folder, request = time.monotonic(), Folder.at(out), Request.of(config)
    printer = Printer(request.compute, folder)
    try:
        table = run_survey(request, folder, None, overwrite, printer, write_report_safely)
    finally:
        printer.progress.close()
    summary = summary_of(table)
    say(f"\n{summary.found}, in {duration(time.monotonic() - start)}. {summary.false_rows}")
    if summary.brightest:
        say_table(summary.headings, summary.brightest)
        say()
    for text in [*summary.remarks, *(f"Warning: {warning}" for warning in summary.warnings)]:
        say(text)
    for name in reversed(printer.outputs):
        if folder.exists(name):
            say(f"Wrote {PurePath(out, name) if folder.local else folder / name}")
    say_removed(folder, printer.earlier_outputs)
    if failed := table.meta["NFAILED"]:
        comes_to_show(lambda: jobs.failures(folder))
        patch, cause = next(iter(jobs.failures(folder).items()), ("?", "see `psnakes status`"))
        warn(
            f"{failed} patches failed, so {plain(table.meta['MISSAREA'], 4)} deg² are missing. "
            f"Patch {patch}: {cause}"
        )
        warn("Run the same command, without --overwrite, to try them again.")
        raise typer.Exit(SOME_FAILED)
    return table


def submit_and_explain(config: Config, out: str, overwrite: bool) -> None:
    """Hand the run over, and print how to follow it."""
    from psnakes_dist.survey.submitting import submit_survey

    request, folder = Request.of(config), Folder.at(out)
    if request.compute.kind in ("local", "ray"):
        raise InputError(
            "submit needs a queue, or a Dask scheduler that is running: give --cluster. "
            f"For {request.compute.spec}, use `psnakes run`."
        )
    printer = Printer(request.compute, folder)
    name = submit_survey(request, folder, None, overwrite, printer, write_report_safely)
    as_job = name and f" as job {name}"
    say(f"Submitted{as_job}. Follow it with: psnakes status {shlex.quote(out)} --watch")


def _is_on_loopback(compute: Compute) -> bool:
    from psnakes_dist.compute.queues.job_scripts import Scripts

    return Scripts(compute).on_loopback
