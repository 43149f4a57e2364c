"""All that is known of the formats before today's: 1 and 4. Their runs are read in place."""

import copy
import re
from pathlib import Path

from psnakes_dist.store.folder import STORE, Folder, Record


def upgraded_manifest(record: Record) -> Record:
    """With what those releases assumed of the maps written into the settings, to be read alike."""
    if record["format_version"] > 4:
        return record
    record = copy.deepcopy(record)
    for entry in record["settings"]["maps"]:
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
