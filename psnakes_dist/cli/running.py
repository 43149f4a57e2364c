"""What is printed while a run goes, and after it."""

import math
import shlex
import time
from pathlib import PurePath
from typing import Any

import numpy as np
import typer

from psnakes_dist.cli.describing import band_line, patches_line
from psnakes_dist.cli.terminal import ProgressLine, duration, say, say_table, warn
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.survey import jobs
from psnakes_dist.survey.cluster_settings import QUEUES
from psnakes_dist.survey.folder import Folder
from psnakes_dist.survey.outputs import output_names
from psnakes_dist.survey.plan import Plan
from psnakes_dist.survey.runner import Observer, run_survey, submit_survey
from psnakes_dist.survey.settings import Config

SOME_FAILED = 3
BRIGHTEST = 5


class Printer(Observer):
    def __init__(self) -> None:
        self.progress = ProgressLine()

    def planned(self, plan: Plan, resuming: bool) -> None:
        for band in plan.bands:
            say(band_line(band))
        for note in plan.notes:
            say(f"Note: {note}")
        if plan.config.cluster.spec in QUEUES and not plan.config.cluster.given(
            "host", "interface"
        ):
            say(
                "Note: Only jobs on this machine can connect. "
                "For other nodes, set cluster.interface."
            )
        say(("Resuming " if resuming else "Searching ") + patches_line(plan))

    def progressed(self, done: int, total: int) -> None:
        self.progress.update(done, total)


def run_and_summarise(config: Config, out: str, overwrite: bool) -> Any:
    start, folder, printer = time.monotonic(), Folder.at(out), Printer()
    try:
        table = run_survey(config, folder, None, overwrite, printer, write_report_safely)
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
    if table.meta["SPARSE"]:
        say(f"Not searched, for too little data nearby: {table.meta['SPARSE']:.3g} deg².")
    for name in reversed(output_names(config)):
        if folder.exists(name):
            say(f"Wrote {PurePath(out, name) if folder.local else folder / name}")
    if failed := table.meta["NFAILED"]:
        patch, cause = next(iter(jobs.failures(folder).items()))
        warn(
            f"{failed} patches failed, so {table.meta['MISSAREA']:.4g} deg² are missing. "
            f"Patch {patch}: {cause}"
        )
        warn("Run the same command, without --overwrite, to try them again.")
        raise typer.Exit(SOME_FAILED)
    return table


def submit_and_explain(config: Config, out: str, overwrite: bool) -> None:
    submit_survey(config, Folder.at(out), overwrite, Printer(), write_report_safely)
    say(f"Submitted. Follow it with: psnakes status {shlex.quote(out)} --watch")


def _with_error(value: float, error: float) -> str:
    """Both to the error's second figure."""
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def _say_brightest(table: Any) -> None:
    name = "amplitude" if np.ma.is_masked(table["flux"]) else "flux"
    heading = f"{name} ({table[name].unit})" if table[name].unit else name
    rows = [
        (
            row["name"],
            f"{row['ra']:.3f}",
            f"{row['dec']:+.3f}",
            _with_error(row[name], row[f"{name}_err"]),
            f"{row['snr']:.1f}",
        )
        for row in table[np.argsort(-np.abs(table[name]))[:BRIGHTEST]]
    ]
    say_table(("brightest", "ra", "dec", heading, "S/N"), rows)
    say()
