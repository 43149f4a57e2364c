"""The Zarr store: the only record of a run's state. docs/architecture.md gives its format."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from psnakes_dist.catalogue.candidates import candidate_dtype
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe, stored_recipe
from psnakes_dist.sky.projection import Grid
from psnakes_dist.store.chunks import ChunkedArray, create_array, open_array
from psnakes_dist.store.folder import PARTIAL, STORE, Folder
from psnakes_dist.store.geometry import read_layout, write_layout
from psnakes_dist.store.manifest import Manifest, read_manifest
from psnakes_dist.store.records import as_matrix, as_records, dtype_of, fields_of, width
from psnakes_dist.store.results import (
    COVERAGE,
    PROBES,
    SAMPLE,
    SAMPLES,
    SKY_PROBE,
    STAMP,
    THUMBNAIL,
    Cells,
    Glimpse,
    PatchResult,
)

ROWS_PER_CHUNK = 256
# A patch's summary is written last, and vouches for its other chunks. A checksum of −1 says that
# there is no such chunk.
SEAL = np.dtype(
    [(name, float) for name in ("stamp", "rows", "rows_crc", "patches_crc", "maps_crc")]
)
PER_PATCH = ("patches", "candidates", "maps", "thumbnails", "stamps", "summaries")


def create_store(folder: Folder, plan: Plan, manifest: Manifest) -> None:
    """Make the empty arrays and the geometry. The manifest comes last, and makes it a run."""
    layout, size, zones = plan.layout, plan.grid.size, len(plan.detectors)

    def per_patch(name: str, dtype: str, fields: Sequence[object], **axes: int) -> None:
        shape = tuple(axes.values())
        chunk = (ROWS_PER_CHUNK, *shape[1:]) if "row" in axes else shape
        whole, names = (len(layout), *shape), ("patch", *axes)
        create_array(folder, name, whole, (1, *chunk), dtype, names, {"fields": fields})

    layers, bands = plan.patch_shape[:2]
    most_rows = ROWS_PER_CHUNK * math.ceil(zones * size**2 / 3 / ROWS_PER_CHUNK)
    per_patch(
        "patches",
        "f4",
        ["data", "coverage", "variance"][:layers],
        layer=layers,
        band=bands,
        y=size,
        x=size,
    )
    per_patch("maps", "f4", ["snr", "noise"], layer=2, y=size, x=size)
    per_patch(
        "candidates",
        "f8",
        fields_of(plan.candidate_dtype),
        row=most_rows,
        field=width(plan.candidate_dtype),
    )
    cells = Cells.of(layout).side
    per_patch("thumbnails", "f4", THUMBNAIL, layer=len(THUMBNAIL), y=cells, x=cells)
    per_patch("stamps", "u1", STAMP.descr, row=most_rows, byte=STAMP.itemsize)
    per_patch(
        "summaries",
        "f8",
        fields_of(SEAL) + fields_of(COVERAGE),
        field=width(SEAL)
        + zones * width(COVERAGE)
        + 1
        + bands * PROBES * width(SKY_PROBE)
        + SAMPLES * width(SAMPLE),
    )

    write_layout(folder, layout)
    folder.write_record("failures", {})
    manifest.write(folder)


@dataclass(frozen=True)
class Store:
    """A run's arrays."""

    folder: Folder
    manifest: Manifest
    _arrays: dict[str, ChunkedArray] = field(default_factory=dict, compare=False)

    @classmethod
    def open(cls, folder: Folder) -> "Store":
        return cls(folder, read_manifest(folder))

    def __reduce__(self) -> tuple[object, ...]:
        return Store, (self.folder, self.manifest)

    @cached_property
    def recipe(self) -> Recipe:
        return stored_recipe(self.manifest.settings)

    @property
    def grid(self) -> Grid:
        return self.layout.grid

    @cached_property
    def layout(self) -> Layout:
        return read_layout(self.folder)

    @cached_property
    def candidate_dtype(self) -> np.dtype:
        """Today's, whatever format the rows were stored in."""
        curves = "size_curve" in (self._stored_dtypes[0].names or ())
        return candidate_dtype(self._bands, curves, len(self.manifest.polarised))

    @property
    def _bands(self) -> int:
        return max(len(self.manifest.bands), 1)

    @cached_property
    def _stored_dtypes(self) -> tuple[np.dtype, np.dtype]:
        """Of a candidate, and of a zone's coverage."""
        candidates, summaries = (
            self._array(name).attributes["fields"] for name in ("candidates", "summaries")
        )
        return dtype_of(candidates), dtype_of(summaries[width(SEAL) :])

    def write(
        self,
        index: int,
        layers: np.ndarray | None,
        result: PatchResult,
        glimpse: Glimpse | None = None,
    ) -> None:
        """Store a patch and what was found in it."""
        if glimpse and self._has_glimpses:
            self._array("thumbnails").write(glimpse.thumbnail, index)
            self._write_rows(
                "stamps", index, glimpse.stamps.view("u1").reshape(-1, STAMP.itemsize), 0
            )
        rows = as_matrix(result.candidates)
        images = {"patches": layers, "maps": result.maps}
        checksums = [
            -1 if data is None else self._array(name).write(data, index)
            for name, data in images.items()
        ]
        self._write_rows("candidates", index, rows, np.nan)
        seal = [self.manifest.stamp, len(rows), zlib.crc32(rows.tobytes()), *checksums]
        coverage, probes, samples = (
            as_matrix(part).ravel() for part in (result.coverage, result.probes, result.samples)
        )
        self._array("summaries").write(np.r_[seal, coverage, result.spikes, probes, samples], index)

    def result(self, index: int) -> PatchResult | None:
        """What was found in a patch, without its maps; None if that is missing or damaged."""
        if (summary := self._summary(index)) is None:
            return None
        (seal, coverage, rest), stored = summary, self._stored_dtypes[0]
        rows = self._read_rows("candidates", index, int(seal["rows"]))
        if rows is None or zlib.crc32(rows.tobytes()) != seal["rows_crc"]:
            return None
        # Format 1 has none of these.
        spikes, probes, samples = np.split(rest, [1, 1 + self._bands * PROBES * width(SKY_PROBE)])
        return PatchResult(
            as_records(rows, stored, self.candidate_dtype),
            coverage,
            int(spikes.sum()),
            as_records(probes, SKY_PROBE).reshape(self._bands, -1),
            as_records(samples, SAMPLE),
        )

    def image(self, name: str, index: int) -> np.ndarray | None:
        """A patch's chunk of `patches` or `maps`; None if it has none, or a damaged one."""
        summary = self._summary(index)
        chunk = (
            None
            if summary is None
            else self._array(name).read(index, checksum=summary[0][f"{name}_crc"])
        )
        return None if chunk is None else chunk[0]

    def glimpse(self, index: int, stamps: int) -> Glimpse | None:
        """With the first so many stamps; None if it is missing or damaged."""
        if not self._has_glimpses or (thumbnail := self._array("thumbnails").read(index)) is None:
            return None
        rows = self._read_rows("stamps", index, stamps)
        return None if rows is None else Glimpse(thumbnail[0], rows.ravel().view(STAMP))

    def is_finished(self, index: int, with_maps: bool) -> bool:
        """Whether all of the patch's chunks are there and whole."""
        summary = self._summary(index)
        if summary is None or self.result(index) is None:
            return False
        needed = {
            "patches": summary[0]["patches_crc"] >= 0,
            "maps": with_maps and summary[1]["searched"].any(),
        }
        return all(self.image(name, index) is not None for name, wanted in needed.items() if wanted)

    def forget(self, index: int) -> None:
        """Mark a patch as not done."""
        self._array("summaries").remove(index)

    def remove_drafts(self) -> None:
        """Remove the half-written files that a killed run left."""
        for group in ("", *(f"{STORE}/{name}/" for name in PER_PATCH)):
            for name in self.folder.names(group):
                if name.startswith(".") and name.endswith(PARTIAL):
                    self.folder.remove(group + name)

    @cached_property
    def _has_glimpses(self) -> bool:
        """Formats before 4 have no place for them."""
        return all(
            self.folder.exists(f"{STORE}/{name}/zarr.json") for name in ("thumbnails", "stamps")
        )

    def _write_rows(self, name: str, index: int, rows: np.ndarray, filling: float) -> None:
        for number, start in enumerate(range(0, len(rows), ROWS_PER_CHUNK)):
            block = np.full((ROWS_PER_CHUNK, rows.shape[1]), filling, rows.dtype)
            block[: len(rows) - start] = rows[start : start + ROWS_PER_CHUNK]
            self._array(name).write(block, index, number)

    def _read_rows(self, name: str, index: int, count: int) -> np.ndarray | None:
        array = self._array(name)
        blocks = [np.zeros((0, array.chunk[-1]), array.dtype)]
        for number in range(math.ceil(count / ROWS_PER_CHUNK)):
            if (chunk := array.read(index, number)) is None:
                return None
            blocks.append(chunk[0, : count - number * ROWS_PER_CHUNK])
        return np.concatenate(blocks)

    def _summary(self, index: int) -> tuple[np.void, np.ndarray, np.ndarray] | None:
        """The seal, each zone's coverage, and what follows those."""
        summary = self._array("summaries").read(index)
        if summary is None or summary[0, 0] != self.manifest.stamp:
            return None
        stored, zones = self._stored_dtypes[1], len(self.manifest.amplitude_priors)
        seal, coverage, rest = np.split(summary[0], np.cumsum([width(SEAL), zones * width(stored)]))
        return as_records(seal, SEAL)[0], as_records(coverage, stored, COVERAGE), rest

    def _array(self, name: str) -> ChunkedArray:
        if name not in self._arrays:
            self._arrays[name] = open_array(self.folder, name)
        return self._arrays[name]
