"""The names of the files that a run writes beside its store, and the record of them."""

import os
from collections.abc import Collection
from itertools import chain
from typing import NamedTuple

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Outputs
from psnakes_dist.store.folder import STORE, Folder
from psnakes_dist.store.upgrade import unverified_outputs
from psnakes_dist.store.writing.ledger import Ledger

CATALOGUE, CONFIG, REPORT = "catalogue.fits", "config.yaml", "report.html"
INJECTIONS, FOOTPRINT = "injections.fits", "footprint.moc.fits"
LIGHT_CURVES = "lightcurves.fits"
FILTERED_MAPS = ("snr.fits", "noise.fits")  # which are the same at any cut
SUFFIXES = {"fits": ".fits", "ecsv": ".ecsv", "csv": ".csv", "votable": ".vot", "ds9": ".reg"}


class Cut(NamedTuple):
    """Which candidates become rows. With neither, each zone's own threshold decides."""

    threshold: float | None = None
    purity: float | None = None


def asked_cut(threshold: float | None, purity: float | None) -> Cut | None:
    """None for the run's own."""
    if threshold is not None and (purity is not None or not 0 < threshold < float("inf")):
        raise InputError(
            "", "Give either {}, above 0, or {}.", Setting("threshold"), Setting("purity")
        )
    if purity is not None and not 0 < purity < 1:
        raise InputError("", "{} is a share between 0 and 1, like 0.99.", Setting("purity"))
    return Cut(threshold, purity) if threshold or purity else None


def catalogue_names(outputs: Outputs) -> list[str]:
    """catalogue.fits comes last: when it stands, so do the others."""
    return [f"catalogue{SUFFIXES[kind]}" for kind in outputs.formats if kind != "fits"] + [
        CATALOGUE
    ]


def is_catalogue(name: str) -> bool:
    """Whether a run writes its catalogue under this name, in some format."""
    return name in (f"catalogue{suffix}" for suffix in SUFFIXES.values())


def output_names(plan: Plan) -> list[str]:
    """Of all the files that a run writes beside its store."""
    return [
        *plan.beam_names,
        FOOTPRINT,
        CONFIG,
        REPORT,
        *[LIGHT_CURVES] * bool(plan.epochs),
        *catalogue_names(plan.outputs),
        *chain(*plan.map_names.values()),
    ]


def outputs_of(folder: Folder) -> Ledger:
    """The files that psnakes has written beside the store."""
    return Ledger(folder, f"{STORE}/outputs", unverified_outputs(folder))


def discard_outputs(folder: Folder, keep: Collection[str] = ()) -> None:
    """Remove what shows a cut that no longer holds, unless the user has edited it."""
    ledger, keep = outputs_of(folder), {CONFIG, FOOTPRINT, *keep}
    folder.remove(f"{STORE}/injection")
    # catalogue.fits goes last, so that a kill leaves it to be found stale again.
    for name in sorted({*ledger.standing()} - keep, key=lambda name: name == CATALOGUE):
        if not name.startswith("beam"):
            ledger.discard(name)


def log_folder(folder: Folder) -> str | None:
    """For the logs and the keys of jobs in a queue; None if they cannot be written there."""
    writable = folder.local and os.access(folder / f"{STORE}/jobs", os.W_OK)
    return folder / f"{STORE}/jobs/logs" if writable else None


def chosen_cut(folder: Folder) -> Cut | None:
    """The cut that `psnakes cut` has put in place of the settings' own, if any."""
    record = folder.read_record("cut")
    return None if record is None else Cut(record.get("threshold"), record.get("purity"))


def choose_cut(folder: Folder, cut: Cut | None) -> None:
    """Record a cut that stands in place of the settings'; or with None, that none does."""
    folder.remove(f"{STORE}/cut") if cut is None else folder.write_record("cut", cut._asdict())
