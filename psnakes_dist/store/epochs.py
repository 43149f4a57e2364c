"""What a run of epochs keeps beside its patches. docs/architecture.md gives the format."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.plan.epochs.listing import MOST_EPOCHS
from psnakes_dist.store.arrays import (
    as_matrix,
    as_records,
    create_array,
    fields_of,
    has_chunk,
    read_whole,
    width,
)
from psnakes_dist.store.folder import STORE, Record
from psnakes_dist.store.results import COVERAGE, stamp_dtype
from psnakes_dist.store.store import Store

MOST_PEAKS = 256  # of one epoch in one patch: the highest
RESPONSE = 65  # pixels on a side of a filtered point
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
        for name, dtype, axes in (
            ("sums", self.sums_dtype, patches),
            ("changes", self.changes_dtype, patches | {"epoch": MOST_EPOCHS}),
        ):
            chunk = [1] * len(axes) + [dtype.itemsize]
            axes = axes | {"byte": dtype.itemsize}
            create_array(folder, name, axes, chunk, "u1", fields=dtype.descr)
        axes, fields = patches | {"value": MOST_VALUES}, fields_of(POINT)
        create_array(folder, "curves", axes, (1, VALUES_PER_CHUNK), "f8", fields=fields)

    def read(self, name: str, *index: int) -> np.ndarray | None:
        """A record of `sums` or `changes`; None if it is missing, damaged or another run's."""
        if not has_chunk(self.store.folder, name, *index, 0):
            return None
        if (content := read_whole(self.store.array(name), index)) is None:
            return None
        record = content.view(self.sums_dtype if name == "sums" else self.changes_dtype)
        return record.reshape(()) if record["digest"] == self.store.manifest.digest else None

    def write(self, name: str, record: np.ndarray, *index: int) -> None:
        record["digest"] = self.store.manifest.digest
        self.store.array(name)[index] = record.reshape(1).view("u1")

    def write_curves(self, patch: int, curves: Curves, candidates: np.ndarray) -> None:
        """After their number of values, and a checksum of those and of the patch's candidates."""
        values = np.r_[as_matrix(curves.coverage).ravel(), as_matrix(curves.points).ravel()]
        values = np.r_[len(values), _checksum(values, candidates), values]
        padded = np.pad(values, (0, -len(values) % VALUES_PER_CHUNK))
        self.store.array("curves")[patch, : len(padded)] = padded

    def read_curves(self, patch: int, candidates: np.ndarray) -> Curves | None:
        """None unless they are whole, and are those of these candidates."""
        array = self.store.array("curves")
        if (head := read_whole(array, (patch, slice(2)))) is None or np.isnan(head[0]):
            return None
        values = read_whole(array, (patch, slice(2, 2 + int(head[0]))))
        if values is None or _checksum(values, candidates) != head[1]:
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
