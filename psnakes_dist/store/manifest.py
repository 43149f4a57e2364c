"""What a run folder was made from, and what its numbers mean."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from psnakes_dist.errors import OVERWRITE, InputError, with_flags
from psnakes_dist.io.paths import is_full_path
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.epochs.epoch import Epoch
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.stated_beam import StatedBeam, profile_of, stated_beam
from psnakes_dist.store.folder import STORE, Folder, Record
from psnakes_dist.store.inputs import Fingerprint
from psnakes_dist.store.upgrade import RELEASED, has_band_stamps, upgraded_manifest
from psnakes_dist.version import DETECTOR, VERSION

FORMAT = "psnakes-run"
FORMAT_VERSION = 5
DIGEST = "stamp"  # the attribute that holds `Manifest.digest`, in every format
BEAMS = "beams"  # the group whose attributes replace the root's, once the beams have been learnt
FOLLOWING_BEAMS = (
    "learnt",
    "intensity",
    "bands",
    "compton",
    "beam_pixels",
    "amplitude_priors",
    "polarised",
)


@dataclass(frozen=True)
class Manifest:
    """The attributes of the store's root."""

    version: str  # of psnakes, when the run began
    settings: Record  # resolved
    chosen_by_default: list[str]  # the keys of `tiling` that the user left open
    inputs: dict[str, Fingerprint]  # path: its size and sha256
    patches: int
    unit: str  # of the amplitudes, in astropy's spelling
    unit_text: str
    sign: float  # of a source in the first map
    intensity: float | None  # mJy/sr at the reference frequency, in one such unit
    bands: list[tuple[str, float]]  # if there are several: a label, and the mJy/sr in its unit
    compton: tuple[float, float, float | None, float] | None  # for clusters, a `Compton`
    beam_pixels: float  # the sigma of the first band's beam in a patch
    smoothing_pixels: float  # and that of its resampling
    amplitude_priors: list[list[list[float]] | None]  # each zone's knots and ln density, if given
    notes: list[str]
    digest: int  # marks this run's results, so that another run's are never taken for them
    detector: int  # that searches its patches
    beams: Sequence[StatedBeam]  # of each band
    polarised: Sequence[tuple[str, float | None]]  # as `bands`, of those that have Q and U
    spectra: Record | None  # of several bands, unless the sources are clusters: `BandSpectra`
    bandpasses: list[list[list[float]]]  # for clusters: each band's GHz and weights, if known
    learnt: list[Record] | None  # each band's `LearntBeam`; None while those are still to learn
    epochs: Sequence[Epoch] = ()  # in the order in which they were added
    left_out: Sequence[str] = ()  # why other epochs could not be used
    versions: dict[str, list[object]] = field(default_factory=dict)  # of the epochs' files
    populations: list[Record] | None = None  # of each zone, if they are taken from another run
    format_version: int = FORMAT_VERSION  # a store keeps the one that it was made in

    @property
    def other_detector(self) -> str:
        """Which detector made the run, in words; empty if it is this one."""
        if self.detector == DETECTOR:
            return ""
        age = "a newer" if self.detector > DETECTOR else "an older"
        return f"{age} detector (version {self.detector}; this is {DETECTOR})"

    @property
    def frequencies(self) -> dict[str, float]:
        """In GHz, by the label of each of several bands."""
        return {own: float(own.partition("_")[0].replace("p", ".")) for own, _ in self.bands}

    @property
    def stamped_bands(self) -> int:
        """How many bands have stamps of their own."""
        return len(self.bands) * has_band_stamps(self.format_version)

    def default_tiling(self) -> Record:
        """The settings of the patches that were chosen for the user."""
        return {key: self.settings["tiling"][key] for key in self.chosen_by_default}

    def shareable_settings(self) -> Record:
        """For files that are passed on: without the cluster, and with no folders in paths."""

        def named(value: object) -> Any:
            if isinstance(value, dict):
                return {key: named(item) for key, item in value.items() if key != "cluster"}
            if isinstance(value, list):
                return list(map(named, value))
            return Path(value).name if isinstance(value, str) and is_full_path(value) else value

        return dict(named(self.settings))

    @property
    def learnt_beams(self) -> list[LearntBeam] | None:
        return None if self.learnt is None else list(map(LearntBeam.of, self.learnt))

    def with_beams_of(self, plan: Plan) -> "Manifest":
        """With all that the plan's learnt beams have changed."""
        beams = [
            stated | {"learnt": profile_of(band, plan.grid, stated["radii"])}
            if own.change
            else stated
            for stated, band, own in zip(self.beams, plan.bands, plan.learnt or (), strict=True)
        ]
        return replace(self, **_following_beams(plan), beams=beams)

    def write_beams(self, folder: Folder) -> None:
        """Apart from the root, which the task of a replaced run must never write over."""
        record = asdict(self)
        changed = {name: record[name] for name in (*FOLLOWING_BEAMS, "beams")}
        folder.write_record(BEAMS, changed | {DIGEST: self.digest})

    def write(self, folder: Folder) -> None:
        record = asdict(self)
        record["epochs"] = [own._asdict() for own in self.epochs]
        folder.write_record("", {"format": FORMAT, DIGEST: record.pop("digest")} | record)


def read_manifest(folder: Folder) -> Manifest:
    """That of a run in any released format. Raises an InputError if there is none."""
    record = folder.read_record()
    if record is None or record.get("format") != FORMAT:
        raise InputError(
            f"{folder.location} is not a psnakes run: it has no whole {STORE}. Check the path."
        )
    if (version := record.get("format_version")) not in (*RELEASED, FORMAT_VERSION):
        raise InputError(
            f"{folder.location} has format version {version}, which this psnakes cannot read. "
            "Open it with the psnakes that made it, or with a later one."
        )
    record = upgraded_manifest(record) | ({"digest": record[DIGEST]} if DIGEST in record else {})
    if (beams := folder.read_record(BEAMS)) and beams.get(DIGEST) == record.get(DIGEST):
        record |= beams
    if lacking := [own.name for own in fields(Manifest) if own.name not in record]:
        raise InputError(f"{folder / STORE} lacks {lacking[0]!r}.", "Run again with {}.", OVERWRITE)
    record["epochs"] = [Epoch(**own) for own in record["epochs"]]
    return Manifest(**{own.name: record[own.name] for own in fields(Manifest)})


def stored_digest(folder: Folder) -> int | None:
    """That of the run which is in the folder now, if there is one."""
    return (folder.read_record() or {}).get(DIGEST)


def identity(science: Record, inputs: dict[str, Fingerprint]) -> Record:
    """The science settings with each file replaced by its checksum, so that a file may move."""
    return {
        key: inputs[str(value)]["sha256"] if isinstance(value, Path) else value
        for key, value in science.items()
        if value is not None
    }


def digest_of(settings: Record) -> int:
    """48 bits of a hash of an identity: a whole number that a float holds exactly."""
    return int(hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:12], 16)


def manifest_of(plan: Plan, inputs: dict[str, Fingerprint], open_keys: list[str]) -> Manifest:
    """That of a new run. `open_keys` are those of `tiling` that the user has not given."""
    band, grid = plan.bands[0], plan.grid
    keys = {"epochs": [own.key for own in plan.epochs]} if plan.epochs else {}
    return Manifest(
        version=VERSION,
        settings=plan.recipe.settings,
        chosen_by_default=open_keys,
        inputs=inputs,
        patches=len(plan.layout),
        unit=band.unit.symbol,
        unit_text=band.unit.text,
        sign=plan.emission.sign,
        smoothing_pixels=band.smoothing(grid),
        notes=list(map(with_flags, plan.notes)),
        digest=digest_of(identity(plan.recipe.science, inputs) | {"detector": DETECTOR} | keys),
        epochs=plan.epochs,
        detector=DETECTOR,
        beams=[stated_beam(band, grid) for band in plan.bands],
        spectra=plan.emission.spectra.record() if plan.emission.spectra else None,
        bandpasses=[
            [own.ghz.tolist(), own.weights.tolist()] for own in plan.emission.passes if plan.compton
        ],
        **_following_beams(plan),
    )


def _following_beams(plan: Plan) -> dict[str, Any]:
    """The fields FOLLOWING_BEAMS. In a unit per beam, the fluxes' scales do."""
    priors, bands = [detector.model.amplitude for detector in plan.detectors], plan.bands
    values = (
        None if plan.learnt is None else [own.record() for own in plan.learnt],
        plan.emission.intensity,
        [(label, band.intensity or 0.0) for label, band in zip(plan.labels, bands, strict=False)],
        plan.compton,
        bands[0].beam.sigma / plan.grid.pixel,
        [prior and [column.tolist() for column in prior] for prior in priors],
        [
            (plan.labels[at] if plan.labels else "", bands[at].intensity)
            for at in plan.observation.polarised
        ],
    )
    return dict(zip(FOLLOWING_BEAMS, values, strict=True))
