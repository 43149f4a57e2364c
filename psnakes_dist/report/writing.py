"""Writing report.html."""

import html
import logging
from contextlib import suppress
from typing import TYPE_CHECKING

from psnakes_dist.errors import describe_error, hide_folders
from psnakes_dist.store.outputs import REPORT, outputs_of

if TYPE_CHECKING:  # every worker imports this module, and only the last task needs more
    from psnakes_dist.survey.reduce.reduction import Reduction


def write_report(reduction: "Reduction") -> None:
    """Write report.html in the run's folder."""
    from psnakes_dist.report.page import render

    parts, ledger = render(reduction), outputs_of(reduction.store.folder)
    with (
        ledger.building(REPORT) as draft,
        draft.open("w", encoding="utf-8", errors="replace") as page,
    ):
        page.writelines(parts)


def write_report_safely(reduction: "Reduction") -> None:
    """The catalogue stands already, so a failure here only leaves a page that says so."""
    try:
        write_report(reduction)
    except Exception as error:
        logging.getLogger(__name__).warning(
            "The report could not be made: %s", describe_error(error)
        )
        page = (
            '<!doctype html><meta charset="utf-8"><title>No report</title>'
            "<p>The catalogue is complete, but its report could not be made: "
            f"{html.escape(hide_folders(describe_error(error)))}"
            "<p>To try again, run <code>psnakes report</code>."
        )
        with suppress(Exception):
            outputs_of(reduction.store.folder).write(REPORT, page.encode(errors="replace"))
