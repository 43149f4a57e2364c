"""`psnakes_dist.run`."""

import warnings
from os import PathLike
from typing import TYPE_CHECKING

from astropy.table import Table

from psnakes_dist.plan.request import Request
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.settings.loading import ConfigLike
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.checks import texts_in
from psnakes_dist.survey.preparation import Intent
from psnakes_dist.survey.runner import Observer, run_survey

if TYPE_CHECKING:
    from distributed import Client


class _Warner(Observer):
    def planned(self, intent: Intent) -> None:
        if intent.note:
            warnings.warn(intent.note, stacklevel=1)


def run(
    config: ConfigLike,
    out: str | PathLike[str] = "run",
    client: "Client | None" = None,
    *,
    overwrite: bool = False,
) -> Table:
    """Make the catalogue of a sky map, or resume making it.

    Args:
        config: A settings file, a mapping of the same keys, or a `Config`.
        out: The run folder: a path, or an s3:// URL.
        client: A `distributed.Client` to compute on, which is left open. By default, the cluster
            that the settings name.
        overwrite: Replace a run that had another input or other science settings.

    Returns:
        The catalogue, as in `out`/catalogue.fits. If patches failed there is a warning, and the
        table's `meta` says which area is missing.
        There is also one for each of its own checks that the run fails.

    Raises:
        InputError: A file or a setting cannot be used.
        RunError: The run stopped. The same call resumes it.
    """
    table = run_survey(
        Request.of(config), Folder.at(out), client, overwrite, _Warner(), write_report_safely
    )
    if failed := table.meta["NFAILED"]:
        warnings.warn(
            f"{failed} patches failed, so {table.meta['MISSAREA']:.4g} deg² are missing.",
            stacklevel=2,
        )
    for warning in texts_in(table.meta, "WARN"):
        warnings.warn(warning, stacklevel=2)
    return table
