"""status, cancel, report and cut: what is done with a run folder."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from psnakes_dist.cli import options as o
from psnakes_dist.cli.terminal import FAILED, SOME_FAILED, interruptible, note, say, say_json

if TYPE_CHECKING:
    from psnakes_dist.survey.jobs.status import Status

WATCH_EVERY = 2.0  # seconds
LISTED_FAILURES = 10


def status(
    run: o.RunFolder,
    as_json: o.Json = False,
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow the job, and exit as `run` would.")
    ] = False,
) -> None:
    """Show how far a run has come."""
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.survey.jobs.status import read_status

    with interruptible("The job goes on."):
        shown = None
        while True:
            now = read_status(Folder.at(run))
            if (progress := (now.state, now.stage, now.done, now.failed, now.waiting)) != shown:
                say_json(now.as_mapping()) if as_json else _say_status(now)
                shown = progress
            if not watch or now.state != "running":
                break
            time.sleep(WATCH_EVERY)
    if watch and (now.state != "done" or now.failed):
        raise typer.Exit(SOME_FAILED if now.state == "done" else FAILED)


def _say_status(now: "Status") -> None:
    say(str(now))
    if now.state == "running":
        return
    for patch, cause in list(now.failures.items())[:LISTED_FAILURES]:
        say(f"  patch {patch}: {cause}")
    if now.message:
        say(now.message)
    if (now.state != "done" or now.failed) and "resume" not in now.message:
        say("To resume, run or submit it again.")


def cancel(run: o.RunFolder) -> None:
    """Stop a run. What it has finished is kept."""
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.survey.jobs import control

    stopped = control.cancel(Folder.at(run))
    say("Cancelled. To resume, run or submit it again." if stopped else "No job is running there.")


def report(run: o.RunFolder) -> None:
    """Write a run's report.html again."""
    from psnakes_dist.report.writing import write_report
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.store.outputs import REPORT
    from psnakes_dist.store.store import Store
    from psnakes_dist.survey.jobs.detector_versions import kept_rows_note
    from psnakes_dist.survey.reduce.reduction import reduce_run

    store = Store.open(Folder.at(run))
    note(kept_rows_note(store.manifest))
    write_report(reduce_run(store))
    say(f"Wrote {store.folder / REPORT}")


def cut(
    run: o.RunFolder,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A .fits, .ecsv, .csv, .vot, .mrt or .reg file.")
    ],
    threshold: Annotated[
        float | None,
        typer.Option(
            metavar="ODDS",
            help="Keep the rows whose odds of being real are above this. 1 is even odds.",
        ),
    ] = None,
    purity: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Keep this expected purity, like 0.99.")
    ] = None,
    overwrite: o.ReplaceFile = False,
    where: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TERMS",
            help="Keep the rows that meet every term, like 'snr>5 |glat|>20 not EXTENDED'.",
        ),
    ] = None,
) -> None:
    """Write a run's catalogue at another threshold or purity, filtered, or in another format."""
    from psnakes_dist.cli.cutting import write_cut
    from psnakes_dist.store.folder import Folder
    from psnakes_dist.store.outputs import asked_cut

    write_cut(Folder.at(run), asked_cut(threshold, purity), " ".join(where or ()), out, overwrite)
