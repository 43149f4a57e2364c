"""`find`: the catalogue of a map, in memory or in a file, in one call."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from psnakes_dist.api.arguments import settings_of
from psnakes_dist.api.messages import Watcher, warn, warn_of_failures
from psnakes_dist.errors import InputError
from psnakes_dist.io.scratch import new_scratch, remove_scratch
from psnakes_dist.plan.request import Request
from psnakes_dist.report.writing import write_report_safely
from psnakes_dist.store.folder import Folder, full_disk_explained
from psnakes_dist.store.inputs import fingerprint, has
from psnakes_dist.survey.jobs.preparation import Intent
from psnakes_dist.survey.runner import run_survey

if TYPE_CHECKING:
    from distributed import Client

KEPT_INPUTS = re.compile(r"inputs-[0-9a-f]{12}")


class _Noter(Watcher):
    """What was assumed of a map is told too, since there may be no report to tell it."""

    def planned(self, intent: Intent) -> None:
        for note in (*intent.plan.notes, intent.note):
            warn(note)


def find(
    sky: Any,
    *,
    fwhm: Any = None,
    frequency: Any = None,
    unit: Any = None,
    frame: Any = None,
    ordering: Any = None,
    mask: Any = None,
    out: str | PathLike[str] | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    **settings: Any,
) -> Table:
    """The catalogue of a sky map.

    Args:
        sky: A path, a healpy array, an HDU, (array, WCS), a CCDData or a pixell enmap. For several
            bands, a list of those; each argument of a map is then one value for all, or a list.
        fwhm: The beam as it stands in the map, like "7.22 arcmin". Or give `beam`, which may be
            an array of b_ell.
        frequency: Like "143 GHz". A map of temperatures needs it to give fluxes.
        unit: Like "K_CMB", in place of the map's own.
        frame: "galactic", "equatorial" or "ecliptic". A healpy array needs it, unless the
            Galactic plane is plain to see in it.
        ordering: "ring" or "nested". A healpy array is RING by default.
        mask: 1 or True where data are kept. In any form that `sky` takes, or a bare array.
        out: A run folder, which gets the report and a copy of each array. Without it, nothing is
            left on disk.
        client: A `distributed.Client` to compute on. Its workers need not share a disk with you.
        overwrite: Replace another run in `out`.
        settings: Any other key of a map, like `variance` or `polarisation`; and any section, like
            `source={"template": "gnfw"}`.

    Returns:
        The rows that `psnakes run` gives for the same map in a file. There is a warning for each
        thing that had to be assumed, and for each check that the run fails.

    Raises:
        InputError: A map or an argument cannot be used.
        RunError: The run stopped. With `out`, the same call resumes it.
    """
    given = {"fwhm": fwhm, "frequency": frequency, "unit": unit, "frame": frame, "mask": mask}
    given |= {"ordering": ordering} | settings
    folder, noter, scratch = None if out is None else Folder.at(out), _Noter(), new_scratch()
    try:
        with _request(sky, given, scratch, folder) as request:
            finisher = write_report_safely if folder else None
            place = folder or Folder(str(scratch / "run"))
            table = run_survey(request, place, client, overwrite, noter, finisher, for_find=True)
        warn_of_failures(table, place)
    except InputError as error:
        # The user gave arrays, and knows nothing of the files that they were put in.
        error.cause = error.cause.replace(f"{scratch}/inputs/", "").replace(f"{scratch}/", "")
        raise
    finally:
        remove_scratch(scratch)
    noter.display.summary(table)
    return table


@contextmanager
def _request(
    sky: Any, given: Mapping[str, Any], scratch: Path, folder: Folder | None
) -> Iterator[Request]:
    """A run folder on a disk keeps the arrays of its run, so that it can be measured again."""
    (drafts := scratch / "inputs").mkdir()
    with full_disk_explained(Folder(str(scratch))):
        settings = settings_of(sky, given, drafts)
    request = Request.of(settings(drafts))
    if folder is None or not folder.local:
        yield request
        return
    files = sorted(drafts.iterdir())
    # Named by their bytes, so that the arrays of a run that is there are never written over.
    name, was_there = _name_for(drafts), folder.exists("")
    unused = {name}.difference(folder.names())
    try:
        with full_disk_explained(folder):
            for path in files:
                if not folder.exists(f"{name}/{path.name}"):
                    folder.copy_in(path, f"{name}/{path.name}")
                elif not has(Path(folder / name, path.name), fingerprint(path)):
                    raise InputError(f"{folder / name}/{path.name} has been edited. Move it away.")
        yield Request.of(settings(Path(folder / name)))
        kept = filter(KEPT_INPUTS.fullmatch, folder.names())
        unused = {other for other in kept if _name_for(Path(folder / other)) == other}
    finally:
        inputs = (folder.read_record() or {}).get("inputs", ())
        for other in unused - {Path(path).parent.name for path in inputs}:
            folder.remove(other)
        if not was_there and not folder.names():
            folder.remove("")


def _name_for(folder: Path) -> str:
    """A name that changes with any file in the folder."""
    facts = [(path.name, path.is_file() and fingerprint(path)) for path in sorted(folder.glob("*"))]
    return f"inputs-{hashlib.sha256(repr(facts).encode()).hexdigest()[:12]}"
