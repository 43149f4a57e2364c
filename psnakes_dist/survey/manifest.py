"""What a run folder was made from, and what its numbers mean."""

import hashlib
import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from psnakes_dist.errors import InputError
from psnakes_dist.survey.folder import STORE, Folder

FORMAT = "psnakes-run"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Manifest:
    """The attributes of the store's root."""

    version: str  # of psnakes, when the run began
    settings: dict[str, Any]  # resolved
    chosen_by_default: list[str]  # the keys of `tiling` that the user left open
    inputs: dict[str, dict[str, Any]]  # path: its size and sha256
    patches: int
    unit: str  # of the amplitudes, in astropy's spelling
    unit_text: str
    sign: float  # of a source in the first map
    intensity: float | None  # mJy/sr at the reference frequency, in one such unit
    bands: list[list[Any]]  # if there are several: a label for each, and the mJy/sr in its unit
    compton: list[Any] | None  # for clusters: the fields of `Compton`
    beam_pixels: float  # the sigma of the first band's beam in a patch
    smoothing_pixels: float  # and that of its resampling
    amplitude_priors: list[Any]  # for each zone, knots and ln density; None for the default
    notes: list[str]
    stamp: int  # marks this run's results, so that another run's are never taken for them

    def write(self, folder: Folder) -> None:
        folder.write_record("", {"format": FORMAT, "format_version": FORMAT_VERSION} | asdict(self))


def read_manifest(folder: Folder) -> Manifest:
    record = folder.read_record()
    if record is None or record.get("format") != FORMAT:
        raise InputError(
            f"{folder.location} is not a psnakes run: it has no whole {STORE}. Check the path."
        )
    if record.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{folder.location} has format version {record.get('format_version')}, and this "
            "psnakes "
            f"reads up to {FORMAT_VERSION}. Upgrade psnakes."
        )
    try:
        return Manifest(**{field.name: record[field.name] for field in fields(Manifest)})
    except KeyError as error:
        raise InputError(f"{folder / STORE} lacks {error}. Run again with --overwrite.") from None


def fingerprint(path: Path) -> dict[str, Any]:
    with path.open("rb") as stream:
        return {
            "size": path.stat().st_size,
            "sha256": hashlib.file_digest(stream, "sha256").hexdigest(),
        }


def identity(science: dict[str, Any], inputs: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The science settings with each file replaced by its checksum, so that a file may move."""
    return {
        key: inputs[str(value)]["sha256"] if isinstance(value, Path) else value
        for key, value in science.items()
        if value is not None
    }


def stamp_of(settings: dict[str, Any]) -> int:
    """48 bits of a hash of an identity: a whole number that a float holds exactly."""
    return int(hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12], 16)
