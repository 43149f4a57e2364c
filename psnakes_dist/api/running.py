"""`run`, `submit` and `lightcurves`: a survey from its settings."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from astropy.table import Table

from psnakes_dist.api.messages import Watcher, warn_of_failures
from psnakes_dist.api.runs import Run
from psnakes_dist.errors import InputError
from psnakes_dist.plan.request import Request
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.settings.loading import ConfigLike, is_a_map, load_config
from psnakes_dist.store.catalogue import read_table
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.outputs import LIGHT_CURVES
from psnakes_dist.survey.runner import run_survey
from psnakes_dist.survey.submitting import submit_survey

if TYPE_CHECKING:
    from distributed import Client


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
    request, watcher = _request(config), Watcher()
    table = run_survey(request, Folder.at(out), client, overwrite, watcher, write_report_safely)
    watcher.display.summary(table)
    warn_of_failures(table, Folder.at(out))
    return table


def lightcurves(
    config: ConfigLike,
    out: str | PathLike[str] = "run",
    client: "Client | None" = None,
    *,
    overwrite: bool = False,
) -> tuple[Table, Table]:
    """Find the steady sources and the transients of many epochs, and measure each in every epoch.

    The arguments are those of `run`. The settings' `maps` are the epochs, and may be patterns. The
    same call resumes the run, or adds the epochs that are new.

    Returns:
        The catalogue and the light curves, as in catalogue.fits and lightcurves.fits.
    """
    catalogue = run(load_config(config, {"epochs": True}), out, client, overwrite=overwrite)
    return catalogue, read_table(Folder.at(out), LIGHT_CURVES)


def submit(
    config: ConfigLike,
    out: str | PathLike[str] = "run",
    client: "Client | None" = None,
    *,
    overwrite: bool = False,
) -> Run:
    """Hand a run to a Dask scheduler or a queue, which carries it on without this process.

    Args:
        config, out, overwrite: As for `run`.
        client: A `distributed.Client`. Without one, the settings' `cluster` must name a scheduler
            or a queue.

    Returns:
        The run, which has `status`, `wait` and `cancel`.
    """
    request, folder = _request(config), Folder.at(out)
    if client is None and request.compute.kind in ("local", "ray"):
        raise InputError(
            "submit needs a client, or a scheduler or a queue as the setting `cluster`. "
            f"For {request.compute.spec}, use psnakes_dist.run."
        )
    submit_survey(request, folder, client, overwrite, Watcher(), write_report_safely)
    return Run(folder)


def _request(config: ConfigLike) -> Request:
    is_path = isinstance(config, str | PathLike)
    if (is_path and is_a_map(Path(config))) or hasattr(config, "shape"):  # type: ignore[arg-type]
        given = repr(str(config)) if is_path else "sky"
        raise InputError(
            "That is a map, and this takes settings. To search a map, call "
            f'psnakes_dist.find({given}, fwhm="7.22 arcmin"), with your own beam.'
        )
    return Request.of(config)
