"""The Zarr store: the only record of a run's state. docs/architecture.md gives its format."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import zarr

from psnakes_dist.catalogue.candidates import candidate_dtype
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe, stored_recipe
from psnakes_dist.sky.geometry.projection import Grid
from psnakes_dist.store import upgrade
from psnakes_dist.store.arrays import (
    Fields,
    as_matrix,
    as_records,
    create_array,
    dtype_of,
    fields_of,
    has_chunk,
    open_array,
    read_each,
    read_whole,
    width,
)
from psnakes_dist.store.folder import PARTIAL, STORE, Folder
from psnakes_dist.store.geometry import read_layout, write_layout
from psnakes_dist.store.manifest import Manifest, read_manifest
from psnakes_dist.store.results import (
    COVERAGE,
    SAMPLE,
    SAMPLES,
    THUMBNAIL,
    Cells,
    Found,
    PatchResult,
    Pictures,
    stamp_dtype,
)

ROWS_PER_CHUNK = 256
READ_TOGETHER = 64  # patches, whose first chunks of candidates then take some 10 MB
# A patch's summary is written last, and vouches for its other chunks. A checksum of −1 says that
# there is no such chunk.
SEAL = np.dtype(
    [(name, float) for name in ("digest", "rows", "rows_crc", "patches_crc", "maps_crc")]
)
PER_PATCH = ("patches", "candidates", "maps", "thumbnails", "stamps", "summaries")
OF_EPOCHS = ("sums", "changes", "curves")


def create_store(folder: Folder, plan: Plan, manifest: Manifest) -> None:
    """Make the empty arrays and the geometry. It is a run once its manifest is written."""
    layout, size, zones = plan.layout, plan.grid.size, len(plan.detectors)

    def per_patch(name: str, dtype: str, fields: Sequence[object], **axes: int) -> None:
        chunk = (ROWS_PER_CHUNK if axis == "row" else size for axis, size in axes.items())
        create_array(folder, name, {"patch": len(layout)} | axes, (1, *chunk), dtype, fields=fields)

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
    stamp = stamp_dtype(manifest.stamped_bands)
    per_patch("stamps", "u1", stamp.descr, row=most_rows, byte=stamp.itemsize)
    per_patch(
        "summaries",
        "f8",
        fields_of(SEAL) + fields_of(COVERAGE),
        field=width(SEAL) + zones * width(COVERAGE) + 1 + SAMPLES * width(SAMPLE),
    )

    write_layout(folder, layout)
    folder.write_record("failures", {})


class _Summary(NamedTuple):
    seal: np.void
    coverage: np.ndarray  # of each zone
    rest: np.ndarray  # the count of spikes and the samples, as floats


@dataclass(frozen=True)
class Store:
    """A run's arrays."""

    folder: Folder
    manifest: Manifest
    _arrays: dict[str, zarr.Array] = field(default_factory=dict, compare=False)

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
            cast(Fields, self.array(name).attrs["fields"]) for name in ("candidates", "summaries")
        )
        return dtype_of(candidates), dtype_of(summaries[width(SEAL) :])

    @cached_property
    def shown_beams(self) -> list[LearntBeam]:
        """What each band's bright sources show."""
        if not upgrade.floats_of_probes(self.manifest.format_version):
            return self.manifest.learnt_beams or []
        summaries = filter(None, map(self._summary, range(self.manifest.patches)))
        return upgrade.shown_beams([self._parts(own)[1] for own in summaries], self.manifest.beams)

    def write(self, index: int, found: Found) -> None:
        """Store a patch and what was found in it."""
        result, layers, pictures = found
        if pictures:
            self.array("thumbnails")[index] = pictures.thumbnail
            stamps = pictures.stamps.view("u1").reshape(-1, pictures.stamps.itemsize)
            self._write_rows("stamps", index, stamps)
        rows, checksums = as_matrix(result.candidates), []
        for name, image in (("patches", layers), ("maps", result.maps)):
            checksums.append(-1 if image is None else _checksum(image))
            if image is not None:
                self.array(name)[index] = image
        self._write_rows("candidates", index, rows)
        seal = [self.manifest.digest, len(rows), zlib.crc32(rows.tobytes()), *checksums]
        coverage, samples = (as_matrix(part).ravel() for part in (result.coverage, result.samples))
        self.array("summaries")[index] = np.r_[seal, coverage, result.spikes, samples]

    def result(self, index: int) -> PatchResult | None:
        """What was found in a patch, without its maps; None if that is missing or damaged."""
        summary = self._summary(index)
        return summary and self._result(index, summary)

    def results(self) -> Iterator[PatchResult | None]:
        """The same for every patch, in order."""
        for some in self._batches():
            summaries = map(self._unpacked, read_each(self.array("summaries"), some))
            first_rows = read_each(self.array("candidates"), some, slice(ROWS_PER_CHUNK))
            for index, summary, rows in zip(some, summaries, first_rows, strict=True):
                yield summary and self._result(index, summary, rows)

    def image(self, name: str, index: int) -> np.ndarray | None:
        """A patch's chunk of `patches` or `maps`; None if it has none, or a damaged one."""
        summary = self._summary(index)
        return None if summary is None else self._image(name, index, summary)

    def pictures(self, stamps: Sequence[int]) -> Iterator[Pictures | None]:
        """Of every patch, each with the first so many `stamps`. None where any are lost."""
        for some in self._batches():
            stored = [has_chunk(self.folder, "thumbnails", index, 0, 0, 0) for index in some]
            if not any(stored):
                yield from [None] * len(some)
                continue
            first_rows = slice(max(stamps[index] for index in some))
            thumbnails = read_each(self.array("thumbnails"), some)
            all_rows = read_each(self.array("stamps"), some, first_rows)
            for index, has, thumbnail, rows in zip(some, stored, thumbnails, all_rows, strict=True):
                if has and thumbnail is not None and rows is not None:
                    own = (
                        rows[: stamps[index]].ravel().view(stamp_dtype(self.manifest.stamped_bands))
                    )
                    yield Pictures(thumbnail, own) if own["pixel"].all() else None
                else:
                    yield None

    def is_finished(self, index: int, with_maps: bool) -> bool:
        """Whether all of the patch's chunks are there and whole."""
        summary = self._summary(index)
        if summary is None or self._result(index, summary) is None:
            return False
        needed = ["patches"] * bool(summary.seal["patches_crc"] >= 0)
        needed += ["maps"] * bool(with_maps and summary.coverage["searched"].any())
        return all(self._image(name, index, summary) is not None for name in needed)

    def forget(self, index: int) -> None:
        """Mark a patch as not done."""
        self.folder.remove(f"{STORE}/summaries/c.{index}.0")

    def remove_drafts(self) -> None:
        """Remove the half-written files that a killed run left."""
        for group in ("", *(f"{STORE}/{name}/" for name in PER_PATCH + OF_EPOCHS)):
            for name in self.folder.names(group):
                if name.startswith(".") and name.endswith(PARTIAL):
                    self.folder.remove(group + name)

    def _batches(self) -> list[range]:
        every = range(self.manifest.patches)
        return [every[start : start + READ_TOGETHER] for start in every[::READ_TOGETHER]]

    def _write_rows(self, name: str, index: int, rows: np.ndarray) -> None:
        """In whole chunks, since zarr would first read one that is written in part."""
        array, count = self.array(name), ROWS_PER_CHUNK * math.ceil(len(rows) / ROWS_PER_CHUNK)
        padded = np.full((count, rows.shape[1]), array.fill_value, rows.dtype)
        padded[: len(rows)] = rows
        if count:
            array[index, :count] = padded

    def _result(
        self, index: int, summary: _Summary, first_rows: np.ndarray | None = None
    ) -> PatchResult | None:
        rows, count = first_rows, int(summary.seal["rows"])
        if rows is None or len(rows) < count:
            rows = read_whole(self.array("candidates"), (index, slice(count)))
        if rows is None or zlib.crc32(rows[:count].tobytes()) != summary.seal["rows_crc"]:
            return None
        candidates = as_records(rows[:count].copy(), self._stored_dtypes[0])
        stored_sample = upgrade.sample_dtype(self.manifest.format_version)
        spikes, _, samples = self._parts(summary)
        return PatchResult(
            upgrade.upgraded_records(candidates, self.candidate_dtype),
            summary.coverage,
            int(spikes.sum()),
            upgrade.upgraded_records(as_records(samples, stored_sample), SAMPLE),
        )

    def _parts(self, summary: _Summary) -> list[np.ndarray]:
        """Its count of spikes, any probes of an earlier format, and its samples."""
        probes = self._bands * upgrade.floats_of_probes(self.manifest.format_version)
        return np.split(summary.rest, [1, 1 + probes])

    def _image(self, name: str, index: int, summary: _Summary) -> np.ndarray | None:
        if (checksum := summary.seal[f"{name}_crc"]) < 0:
            return None
        array = self.array(name)
        if not has_chunk(self.folder, name, index, *[0] * (array.ndim - 1)):
            return None
        if (image := read_whole(array, index)) is None:
            return None
        is_sealed = upgrade.seals_values(self.manifest.format_version)
        return None if is_sealed and _checksum(image) != checksum else image

    def _summary(self, index: int) -> _Summary | None:
        if not has_chunk(self.folder, "summaries", index, 0):
            return None
        return self._unpacked(read_whole(self.array("summaries"), index))

    def _unpacked(self, summary: np.ndarray | None) -> _Summary | None:
        if summary is None or summary[0] != self.manifest.digest:
            return None
        stored, zones = self._stored_dtypes[1], len(self.manifest.amplitude_priors)
        seal, coverage, rest = np.split(summary, np.cumsum([width(SEAL), zones * width(stored)]))
        coverage = upgrade.upgraded_records(as_records(coverage, stored), COVERAGE)
        return _Summary(as_records(seal, SEAL)[0], coverage, rest)

    def array(self, name: str) -> zarr.Array:
        if name not in self._arrays:
            self._arrays[name] = open_array(self.folder, name)
        return self._arrays[name]


def _checksum(image: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(image, "<f4").data)
