"""`psnakes_dist.run`."""

import warnings
from os import PathLike
from typing import Any

from astropy.table import Table

from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.survey.folder import Folder
from psnakes_dist.survey.loading import ConfigLike, load_config
from psnakes_dist.survey.runner import run_survey


def run(
    config: ConfigLike,
    out: str | PathLike[str] = "run",
    client: Any = None,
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

    Raises:
        InputError: A file or a setting cannot be used.
        RunError: The run stopped. The same call resumes it.
    """
    table = run_survey(
        load_config(config), Folder.at(out), client, overwrite, finisher=write_report_safely
    )
    if failed := table.meta["NFAILED"]:
        warnings.warn(
            f"{failed} patches failed, so {table.meta['MISSAREA']:.4g} deg² are missing.",
            stacklevel=2,
        )
    return table
