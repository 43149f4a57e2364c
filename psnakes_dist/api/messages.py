"""What a Python program hears of a run: warnings, and in a notebook its progress."""

import sys
import traceback
import warnings
from pathlib import Path

from astropy.table import Table

from psnakes_dist.api.notebook import Display
from psnakes_dist.errors import Note
from psnakes_dist.rounding import plain
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.checks.assumptions import texts_in
from psnakes_dist.survey.jobs.preparation import Intent
from psnakes_dist.survey.reduce.reduction import reduce_run
from psnakes_dist.survey.runner import Observer

PACKAGE = str(Path(__file__).parents[1])


class Watcher(Observer):
    """Warns of what is done with an earlier run, and shows the progress in a notebook."""

    def __init__(self) -> None:
        self.display = Display()

    def planned(self, intent: Intent) -> None:
        warn(intent.note)

    def progressed(self, done: int, total: int) -> None:
        self.display.progress(done, total)

    def waiting(self, cause: str) -> None:
        self.display.say(f"Waiting for {cause}.")


def warn(text: Note) -> None:
    """If there is anything to say, at the caller's own line."""
    if text:
        files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe())]
        outermost = max(depth for depth, file in enumerate(files) if file.startswith(PACKAGE))
        warnings.warn(str(text), stacklevel=outermost + 2)


def warn_of_failures(table: Table, folder: Folder) -> None:
    """Those of the patches of a run's catalogue, and of its checks."""
    if failed := table.meta["NFAILED"]:
        warn(f"{failed} patches failed, so {plain(table.meta['MISSAREA'], 4)} deg² are missing.")
    if texts_in(table.meta, "WARN"):  # the cards name the flags of commands, and not arguments
        for warning in reduce_run(Store.open(folder)).checks.warnings():
            warn(warning)
