"""All that is known of the formats before today's: 1 and 4. Their runs are read in place."""

import copy
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.units import Quantity

from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.shapes import SHAPE_COLUMNS
from psnakes_dist.detection.population.mixture import START, Population
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.sky.geometry.frames import directions_of
from psnakes_dist.store.folder import STORE, Folder, Record
from psnakes_dist.store.results import SAMPLE

RELEASED = (1, 4)
LAST_WITHOUT_ODDS = 8  # the detector of format 4
_UNSAID: Record = {"detector": 1, "beams": [], "polarised": []}  # in a manifest of format 1
_PROBE = ("ra", "dec", "snr", "size", "size_err", "flux_share")
# Today's name of a field, and the one that it had.
_RENAMED = {
    "point_flux": "flux",
    "point_flux_err": "flux_err",
    "counted": "gaussian",
    "foreground": "terrain",
    "ln_cirrus_ratio": "ln_lump_ratio",
    "cirrus_weight": "lump_weight",
    "cirrus_beams": "lump_beams",
    "negatives": "dips",
}
# For a field that format 1 lacks. Any other is 0.
_UNKNOWN = dict.fromkeys(
    ("reduced_chi2", "at_reference", "band_covariance", *SHAPE_COLUMNS), np.nan
)


def upgraded_manifest(record: Record) -> Record:
    """With what those releases assumed of the maps written into the settings, to be read alike."""
    if record["format_version"] > 4 or not {"settings", "notes"} <= record.keys():
        return record
    record = copy.deepcopy(_UNSAID | record) | {"spectra": None, "learnt": [], "bandpasses": []}
    record |= {"epochs": [], "left_out": [], "versions": {}, "populations": None}
    for entry in record["settings"]["maps"]:
        if record.get("compton") and record["intensity"] and (ghz := entry.get("frequency")):
            record["bandpasses"].append([[Quantity(ghz).to_value("GHz")], [1.0]])
        subject = f"{Path(entry['path']).name}: "
        for note in (
            note.removeprefix(subject) for note in record["notes"] if note.startswith(subject)
        ):
            if found := re.match(r".* is taken as thermodynamic.* --unit ([^u].*)_RJ", note):
                entry["unit"] = f"{found[1]}_CMB"
            elif found := re.match(
                r"(\w+): The header names no frame, so it is taken as (\w+)", note
            ):
                (entry.get(found[1]) or {}).update(frame=found[2])
            elif re.match(r"Of the HDUs .*\(MASK\)", note):
                entry["own_mask"] = entry.get("own_mask") or "ignore"
    return record


def unverified_outputs(folder: Folder) -> list[str]:
    """The files that those releases wrote beside the store. They kept the names, and no hashes."""
    names = (folder.read_record("outputs") or {}).get("names")
    if (
        names is None
        and folder.exists(f"{STORE}/summaries")
        and not folder.exists(f"{STORE}/outputs")
    ):
        return ["config.yaml", "report.html", "catalogue.fits"]
    return [name for name in names or () if "/" not in name and not name.startswith(".")]


def upgraded_records(records: np.ndarray, today: np.dtype) -> np.ndarray:
    """Stored records with the fields that they have `today`."""
    if records.dtype == today:
        return records
    upgraded, stored = np.empty(len(records), today), records.dtype.names or ()
    for name in today.names or ():
        old = name if name in stored else _RENAMED.get(name)
        upgraded[name] = records[old] if old in stored else _UNKNOWN.get(name, 0.0)
    return upgraded


def sample_dtype(format_version: int) -> np.dtype:
    """Of a summary's sampled places. Before format 5 those lacked the last two fields."""
    return SAMPLE if format_version > 4 else np.dtype(SAMPLE.descr[:-2])


def floats_of_probes(format_version: int) -> int:
    """For each band, in a summary. Format 4 kept the bright sources' sizes there."""
    return 16 * len(_PROBE) * (format_version == 4)


def shown_beams(stored: list[np.ndarray], stated: Sequence[Mapping[str, Any]]) -> list[LearntBeam]:
    """The width that those probes gave: the mean of the sizes that agree with the median."""
    every, beams = np.reshape(stored, (len(stored), len(stated), 16, len(_PROBE))), []
    for band, beam in enumerate(stated):
        probes = every[:, band].reshape(-1, len(_PROBE)).view([(name, float) for name in _PROBE])
        probes = np.sort(probes[probes["snr"] > 0], order="size")
        if not (len(probes) and beam["resolved"]):
            beams.append(LearntBeam())
            continue
        weights = 1 / (probes["size_err"] ** 2 + 0.015**2)
        median = probes["size"][np.searchsorted(np.cumsum(weights), weights.sum() / 2)]
        pulls = np.abs(probes["size"] - median) * np.sqrt(weights)
        scatter = max(1.48 * float(np.median(pulls)), 1.0)
        weights *= pulls < 3 * scatter
        size, sources = np.average(probes["size"], weights=weights), int(np.count_nonzero(weights))
        window = (beam["in_map"] / beam["given"]) ** 2
        width = math.sqrt(max(1 + (size**2 - 1) * window, 0.01))
        error = scatter / math.sqrt(weights.sum() / (1 if scatter < 2 else sources))
        directions = directions_of(np.sort(probes, order="snr")[-60:]).tolist()
        beams.append(
            LearntBeam(None, sources, width, error * size / width * window, directions=directions)
        )
    return beams


def seals_values(format_version: int) -> bool:
    """Whether a summary has its images' checksums. Before format 5 those were of packed bytes."""
    return format_version > 4


def has_band_stamps(format_version: int) -> bool:
    """Whether each of several bands has a stamp. Before format 5 only the first did."""
    return format_version > 4


def needs_all_bands(detector: int) -> bool:
    """The first detector searched only the sky that all the bands cover."""
    return detector == 1


def counted_in_population(rows: np.ndarray, detector: int) -> tuple[np.ndarray, Population]:
    """The candidates that a run's odds were learnt from, and what that started from.

    Formats 1 and 4 stored no odds, so those are learnt again. No sources gathered in emission then,
    and the first detector left emission out.
    """
    if detector == 1:
        return rows["flags"].astype(int) & Flag.NON_GAUSSIAN == 0, Population(1.0, shallowest=5.0)
    return np.ones(len(rows), bool), START if detector > LAST_WITHOUT_ODDS else Population(1.0)
