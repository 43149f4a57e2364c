"""What a run of epochs keeps beside its patches. docs/architecture.md gives the format."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.plan.epochs.listing import MOST_EPOCHS
from psnakes_dist.store.arrays import (
    as_bytes,
    as_matrix,
    as_records,
    create_array,
    fields_of,
    read_whole,
    width,
)
from psnakes_dist.store.folder import STORE, Record
from psnakes_dist.store.results import COVERAGE, stamp_dtype
from psnakes_dist.store.store import Store

MOST_PEAKS = 256  # of one epoch in one patch: the highest
RESPONSE = 65  # pixels on a side of a filtered point
EPOCHS_PER_SHARD = 16  # of one patch: some 20 MB, which a worker holds until it writes them
VALUES_PER_CHUNK, MOST_VALUES = 1 << 14, 1 << 31
# One candidate in one epoch. Fluxes are in that band's unit times steradians, with the sign of a
# source. The first three are those in the mean of the epochs, and `change` is from that.
POINT = np.dtype(
    [
        (name, float)
        for name in (
            "serial",  # of the candidate in its patch
            "epoch",
            "mjd",
            "flux",
            "point_flux",
            "flux_err",
            "change",
            "change_err",
            "flags",
        )
    ]
)


class Curves(NamedTuple):
    """Of one patch."""

    points: np.ndarray
    coverage: np.ndarray  # of each zone, summed over the epochs

    def as_stored(self, candidates: np.ndarray) -> np.ndarray:
        """After a count, and a checksum of their values and of the patch's candidates."""
        values = np.r_[as_matrix(self.coverage).ravel(), as_matrix(self.points).ravel()]
        return np.r_[1 + len(values), _checksum(values, candidates), values]


@dataclass(frozen=True)
class EpochStore:
    """Each sum and each epoch's changes is one record, which is stored as one chunk of bytes."""

    store: Store

    @cached_property
    def sums_dtype(self) -> np.dtype:
        """Each band's (Σ weight × map, Σ weight): of the first `count` epochs, and of the first
        `in_reference`. `levels` were added to the maps, and are NaN for those without data here."""
        size = self.store.grid.size
        shape = 2, max(len(self.store.manifest.bands), 1), size, size
        counts = [(name, "<i8") for name in ("digest", "count", "in_reference")]
        images = [(name, "<f8", shape) for name in ("sums", "reference")]
        return np.dtype([*counts, *images, ("levels", "<f8", (MOST_EPOCHS,))])

    @cached_property
    def changes_dtype(self) -> np.dtype:
        """One epoch less the reference without it: a point's flux at each pixel, its error, and
        the epoch's weight; the filter's response to a point; and the `count` peaks."""
        store, size = self.store, self.store.grid.size
        return np.dtype(
            [
                *((name, "<i8") for name in ("digest", "in_reference", "count")),
                *((name, "<f4", (size, size)) for name in ("flux", "error", "weight")),
                ("response", "<f4", (RESPONSE, RESPONSE)),
                ("coverage", COVERAGE, (len(store.manifest.amplitude_priors),)),
                ("peaks", store.candidate_dtype, (MOST_PEAKS,)),
                ("stamps", stamp_dtype(store.manifest.stamped_bands), (MOST_PEAKS,)),
            ]
        )

    def create(self) -> None:
        folder, patches = self.store.folder, {"patch": self.store.manifest.patches}
        sums, changes = self.sums_dtype, self.changes_dtype
        axes = patches | {"byte": sums.itemsize}
        create_array(folder, "sums", axes, (1, sums.itemsize), "u1", fields=sums.descr)
        axes, chunk = patches | {"epoch": MOST_EPOCHS, "byte": changes.itemsize}, changes.itemsize
        shard = 1, EPOCHS_PER_SHARD, chunk
        create_array(folder, "changes", axes, (1, 1, chunk), "u1", shard, fields=changes.descr)
        axes, file = patches | {"value": MOST_VALUES}, (self.store.shard_size, VALUES_PER_CHUNK)
        create_array(folder, "curves", axes, file, "f8", fields=fields_of(POINT))

    def read(self, name: str, *index: int) -> np.ndarray | None:
        """A record of `sums` or `changes`; None if it is missing, damaged or another run's."""
        if (content := read_whole(self.store.array(name), index)) is None:
            return None
        record = content.view(self.sums_dtype if name == "sums" else self.changes_dtype)
        return record.reshape(()) if record["digest"] == self.store.manifest.digest else None

    def write_sums(self, patch: int, record: np.ndarray) -> None:
        record["digest"] = self.store.manifest.digest
        self.store.array("sums")[patch] = record.reshape(1).view("u1")

    def write_changes(self, patch: int, records: Mapping[int, np.ndarray]) -> None:
        """By epoch. They must all be of one shard, which keeps its others."""
        first = min(records) // EPOCHS_PER_SHARD * EPOCHS_PER_SHARD
        epochs = range(first, min(first + EPOCHS_PER_SHARD, len(self.store.manifest.epochs)))
        shard = np.zeros(len(epochs), self.changes_dtype)
        for at, epoch in enumerate(epochs):
            own = records[epoch] if epoch in records else self.read("changes", patch, epoch)
            if own is not None:
                shard[at], shard["digest"][at] = own, self.store.manifest.digest
        self.store.array("changes", replacing=True)[patch, first : epochs.stop] = as_bytes(shard)

    def read_curves(self, patch: int, candidates: np.ndarray) -> Curves | None:
        """None unless they are whole, and are those of these candidates."""
        stored = self.store.curves(patch)
        if stored is None or _checksum(values := stored[2:], candidates) != stored[1]:
            return None
        coverage, points = np.split(
            values, [len(self.store.manifest.amplitude_priors) * width(COVERAGE)]
        )
        return Curves(as_records(points, POINT), as_records(coverage, COVERAGE))

    def write_faults(self, patch: int, causes: Record) -> None:
        """Why some epochs, by number, could not be used in a patch."""
        folder, group = self.store.folder, f"epoch_faults/{patch}"
        folder.write_record(group, causes) if causes else folder.remove(f"{STORE}/{group}")

    def faults(self) -> dict[int, list[str]]:
        """Each epoch's, from all the patches."""
        folder, found = self.store.folder, dict[int, list[str]]()
        for patch in sorted(folder.names(f"{STORE}/epoch_faults")):
            for epoch, cause in (folder.read_record(f"epoch_faults/{patch}") or {}).items():
                found.setdefault(int(epoch), []).append(cause)
        return found


def _checksum(values: np.ndarray, candidates: np.ndarray) -> int:
    return zlib.crc32(values.tobytes(), zlib.crc32(as_matrix(candidates).tobytes()))
