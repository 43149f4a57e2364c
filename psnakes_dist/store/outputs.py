"""The names of the files that a run writes beside its store, and the record of them."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from psnakes_dist.errors import InputError
from psnakes_dist.plan.recipe import Outputs
from psnakes_dist.store.folder import STORE, Folder

CATALOGUE, CONFIG, REPORT = "catalogue.fits", "config.yaml", "report.html"
INJECTIONS = "injections.fits"
FILTERED_MAPS = ("snr.fits", "noise.fits")  # which are the same at any cut
SUFFIXES = {"fits": ".fits", "ecsv": ".ecsv", "csv": ".csv", "votable": ".vot", "ds9": ".reg"}


class Cut(NamedTuple):
    """Which candidates become rows. With neither, each zone's own threshold decides."""

    threshold: float | None = None
    purity: float | None = None


def asked_cut(threshold: float | None, purity: float | None) -> Cut | None:
    """None for the run's own."""
    if threshold is not None and (purity is not None or not 0 < threshold < float("inf")):
        raise InputError("Give either --threshold, above 0, or --purity.")
    if purity is not None and not 0 < purity < 1:
        raise InputError("--purity is a share between 0 and 1, like 0.99.")
    return Cut(threshold, purity) if threshold or purity else None


def catalogue_names(outputs: Outputs) -> list[str]:
    """catalogue.fits comes last: when it stands, so do the others."""
    return [f"catalogue{SUFFIXES[kind]}" for kind in outputs.formats if kind != "fits"] + [
        CATALOGUE
    ]


def is_catalogue(name: str) -> bool:
    return name in (f"catalogue{suffix}" for suffix in SUFFIXES.values())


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


def standing_outputs(folder: Folder) -> list[str]:
    return [name for name in written_outputs(folder) if folder.exists(name)]


def discard_outputs(folder: Folder, keep: Collection[str] = (), coming: Iterable[str] = ()) -> None:
    """Remove what shows a cut that no longer holds. The names of those `coming` stay ours."""
    names = written_outputs(folder)
    kept = {CONFIG, *keep}.intersection(names)
    folder.remove(f"{STORE}/injection")
    # catalogue.fits goes last, so that a kill leaves it to be found stale again.
    for name in sorted(set(names) - kept, key=lambda name: name == CATALOGUE):
        folder.remove(name)
    folder.write_record("outputs", {"names": sorted({*kept, *coming, REPORT, CATALOGUE})})


def chosen_cut(folder: Folder) -> Cut | None:
    """The cut that `psnakes cut` has put in place of the settings' own, if any."""
    record = folder.read_record("cut")
    return None if record is None else Cut(record.get("threshold"), record.get("purity"))


def choose_cut(folder: Folder, cut: Cut | None) -> None:
    folder.remove(f"{STORE}/cut") if cut is None else folder.write_record("cut", cut._asdict())
