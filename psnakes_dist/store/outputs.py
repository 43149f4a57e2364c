"""The names of the files that a run writes beside its store, and the record of them."""

from collections.abc import Iterable

from psnakes_dist.errors import InputError
from psnakes_dist.plan.recipe import Outputs
from psnakes_dist.store.folder import STORE, Folder

CATALOGUE, CONFIG, REPORT = "catalogue.fits", "config.yaml", "report.html"
INJECTIONS = "injections.fits"
SUFFIXES = {"fits": ".fits", "ecsv": ".ecsv", "csv": ".csv", "votable": ".vot", "ds9": ".reg"}


def catalogue_names(outputs: Outputs) -> list[str]:
    """catalogue.fits comes last: when it stands, so do the others."""
    return [f"catalogue{SUFFIXES[kind]}" for kind in outputs.formats if kind != "fits"] + [
        CATALOGUE
    ]


def output_names(outputs: Outputs) -> list[str]:
    return [
        CONFIG,
        REPORT,
        *catalogue_names(outputs),
        *(f"{name}.fits" for name in outputs.maps),
    ]


def written_outputs(folder: Folder) -> list[str]:
    """What psnakes has written here, and so may replace."""
    names = (folder.read_record("outputs") or {}).get("names")
    if names is None:
        return [CONFIG, REPORT, CATALOGUE] if folder.exists(f"{STORE}/summaries") else []
    return [name for name in names if "/" not in name and not name.startswith(".")]


def write_output(folder: Folder, name: str, content: bytes) -> None:
    """Add a file to a run folder, unless the user has one of that name there."""
    if name not in written_outputs(folder) and folder.exists(name):
        raise InputError(f"{folder / name} was not written by psnakes. Move it, and try again.")
    record_outputs(folder, [name])
    folder.write(name, content)


def record_outputs(folder: Folder, names: Iterable[str]) -> None:
    folder.write_record("outputs", {"names": sorted({*written_outputs(folder), *names})})
