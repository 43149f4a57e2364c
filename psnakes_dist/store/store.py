"""The Zarr store: the only record of a run's state. docs/architecture.md gives its format."""

import math
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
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
    as_bytes,
    as_matrix,
    as_records,
    create_array,
    dtype_of,
    fields_of,
    file_of,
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
from psnakes_dist.store.shards import in_groups, mark_gaps, shard_size

ROWS_PER_CHUNK = 256
READ_TOGETHER = 32  # patches, whose first chunks of candidates then take some 5 MB
# A shard's summaries are written last. Each vouches for its patch's other chunks. A checksum of −1
# says that there is no such chunk.
SEAL = np.dtype(
    [(name, float) for name in ("digest", "rows", "rows_crc", "patches_crc", "maps_crc")]
)
PER_PATCH = ("patches", "candidates", "maps", "thumbnails", "stamps", "summaries")
OF_EPOCHS = ("sums", "changes", "curves")


def create_store(folder: Folder, plan: Plan, manifest: Manifest) -> None:
    """Make the empty arrays and the geometry. It is a run once its manifest is written."""
    layout, size, zones = plan.layout, plan.grid.size, len(plan.detectors)

    def per_patch(name: str, dtype: str, fields: Sequence[object], **axes: int) -> None:
        own = [ROWS_PER_CHUNK if axis == "row" else size for axis, size in axes.items()]
        file, axes = (shard_size(plan), *own), {"patch": len(layout)} | axes
        # An image is read alone, so it is a chunk of a shard. The rest is quicker in one chunk.
        chunk, shard = ((1, *own), file) if name in ("patches", "maps") else (file, None)
        create_array(folder, name, axes, chunk, dtype, shard, fields=fields)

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

    @classmethod
    def open(cls, folder: Folder) -> "Store":
        return cls(folder, read_manifest(folder))

    def __reduce__(self) -> tuple[object, ...]:
        return Store, (self.folder, self.manifest)

    @cached_property
    def _arrays(self) -> dict[tuple[str, bool], zarr.Array]:
        """Those that are open. It is no field, which Dask would take apart and build again."""
        return {}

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

    @cached_property
    def shard_size(self) -> int:
        """How many patches share their files. It is 1 in the older formats."""
        return self.array("summaries").chunks[0]

    @property
    def shards(self) -> list[range]:
        return in_groups(self.manifest.patches, self.shard_size)

    def write(self, shard: range, found: Mapping[int, Found | None]) -> None:
        """Store some of a shard's patches, or with None that they are not done. Others stay."""
        kept = self._with_the_rest(self._finished((at for at in shard if at not in found), False))
        parts = [found.get(index, kept.get(index)) for index in shard]
        results = [own and own.result for own in parts]
        pictures = [own and own.pictures for own in parts]
        for name, arrays in {
            "thumbnails": [own and own.thumbnail for own in pictures],
            "stamps": [own and as_bytes(own.stamps) for own in pictures],
            "patches": [own and own.layers for own in parts],
            "maps": [own and own.maps for own in results],
            "curves": [own and own.curves for own in parts],
            "candidates": [own and as_matrix(own.candidates) for own in results],
        }.items():
            self._write_each(name, shard, arrays)
        self._write_summaries(shard, [own and self._summary_of(own) for own in parts])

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
            yield from self._pictures(some, stamps[some.start : some.stop])

    def unfinished(self, shard: range, with_maps: bool) -> list[int]:
        """The patches of a shard that are to be searched.

        Pictures may be lost from a finished shard. One that is written again has them all.
        """
        finished = self._finished(shard, with_maps)
        if len(finished) < len(shard):
            finished = self._with_the_rest(finished)
        return [index for index in shard if index not in finished]

    def curves(self, index: int) -> np.ndarray | None:
        """As in `Found`. The first value is the number of those that follow."""
        array = self.array("curves")
        if (head := read_whole(array, (index, slice(1)))) is None or np.isnan(head[0]):
            return None
        return read_whole(array, (index, slice(1 + int(head[0]))))

    def forget(self, patches: Iterable[int]) -> None:
        """Mark them as not done. No task may be at work on their shards."""
        patches, shards = set(patches), self.shards
        for shard in {shards[index // self.shard_size] for index in patches}:
            stored = zip(shard, read_each(self.array("summaries"), shard), strict=True)
            self._write_summaries(shard, [None if at in patches else own for at, own in stored])

    def remove_drafts(self) -> None:
        """Remove the half-written files that a killed run left."""
        for group in ("", *(f"{STORE}/{name}/" for name in PER_PATCH + OF_EPOCHS)):
            for name in self.folder.names(group):
                if name.startswith(".") and name.endswith(PARTIAL):
                    self.folder.remove(group + name)

    def _finished(self, patches: Iterable[int], with_maps: bool) -> dict[int, Found]:
        """Those of one shard whose chunks are all there and whole, without pictures or curves."""
        finished, exists = {}, cache(self.folder.exists)
        for index in (own for own in patches if exists(self._file("summaries", own))):
            summary = self._summary(index)
            if summary is None or (result := self._result(index, summary)) is None:
                continue
            layers, maps = (self._image(name, index, summary) for name in ("patches", "maps"))
            lacks_maps = maps is None and with_maps and summary.coverage["searched"].any()
            if not (lacks_maps or (layers is None and summary.seal["patches_crc"] >= 0)):
                finished[index] = Found(result._replace(maps=maps), layers)
        return finished

    def _with_the_rest(self, finished: Mapping[int, Found]) -> dict[int, Found]:
        """Those of them whose pictures and curves are not lost, with these."""
        whole, of_epochs = {}, bool(self.manifest.epochs)
        for index, found in finished.items():
            [pictures] = self._pictures(range(index, index + 1), [len(found.result.candidates)])
            pictures = None if found.layers is None else pictures
            curves = self.curves(index) if of_epochs else None
            if (pictures or found.layers is None) and (curves is not None or not of_epochs):
                whole[index] = found._replace(pictures=pictures, curves=curves)
        return whole

    def _batches(self) -> list[range]:
        return in_groups(self.manifest.patches, READ_TOGETHER // self.shard_size * self.shard_size)

    def _write_each(self, name: str, shard: range, parts: Sequence[np.ndarray | None]) -> None:
        """Each patch's part of an array, along whose second axis they may differ in length."""
        if not (rows := max(0 if own is None else len(own) for own in parts)):
            return
        array = self.array(name, replacing=True)
        padded = np.full((len(shard), rows, *array.shape[2:]), array.fill_value, array.dtype)
        for place, own in zip(padded, parts, strict=True):
            if own is not None:
                place[: len(own)] = own
        array[shard.start : shard.stop, :rows] = padded

    def _write_summaries(self, shard: range, summaries: Sequence[np.ndarray | None]) -> None:
        if all(own is None for own in summaries):
            self.folder.remove(self._file("summaries", shard.start))
            return
        if any(own is None for own in summaries):
            mark_gaps(self.folder, shard.start // self.shard_size)
        self._write_each("summaries", shard, summaries)

    def _summary_of(self, found: Found) -> np.ndarray:
        result, rows = found.result, as_matrix(found.result.candidates)
        checksums = [-1 if own is None else _checksum(own) for own in (found.layers, result.maps)]
        seal = [self.manifest.digest, len(rows), zlib.crc32(rows.tobytes()), *checksums]
        coverage, samples = (as_matrix(part).ravel() for part in (result.coverage, result.samples))
        return np.r_[seal, coverage, result.spikes, samples]

    def _file(self, name: str, index: int) -> str:
        """The first of those that hold a patch."""
        return file_of(name, index // self.shard_size, *[0] * (self.array(name).ndim - 1))

    def _pictures(self, some: range, stamps: Sequence[int]) -> list[Pictures | None]:
        found: list[Pictures | None] = [None] * len(some)
        exists, dtype = cache(self.folder.exists), stamp_dtype(self.manifest.stamped_bands)
        if not exists(f"{STORE}/thumbnails/zarr.json"):
            return found
        thumbnails = read_each(self.array("thumbnails"), some)
        all_rows = read_each(self.array("stamps"), some, slice(max(stamps)))
        for at, (thumbnail, rows) in enumerate(zip(thumbnails, all_rows, strict=True)):
            if thumbnail is not None and rows is not None:
                own = rows[: stamps[at]].ravel().view(dtype)
                if own["pixel"].all() and exists(self._file("thumbnails", some[at])):
                    found[at] = Pictures(thumbnail, own)
        return found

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
        if (image := read_whole(self.array(name), index)) is None:
            return None
        if upgrade.seals_values(self.manifest.format_version):
            return image if _checksum(image) == checksum else None
        return image if self.folder.exists(self._file(name, index)) else None

    def _summary(self, index: int) -> _Summary | None:
        return self._unpacked(read_whole(self.array("summaries"), index))

    def _unpacked(self, summary: np.ndarray | None) -> _Summary | None:
        if summary is None or summary[0] != self.manifest.digest:
            return None
        stored, zones = self._stored_dtypes[1], len(self.manifest.amplitude_priors)
        seal, coverage, rest = np.split(summary, np.cumsum([width(SEAL), zones * width(stored)]))
        coverage = upgrade.upgraded_records(as_records(coverage, stored), COVERAGE)
        return _Summary(as_records(seal, SEAL)[0], coverage, rest)

    def array(self, name: str, replacing: bool = False) -> zarr.Array:
        if (name, replacing) not in self._arrays:
            self._arrays[name, replacing] = open_array(self.folder, name, replacing)
        return self._arrays[name, replacing]


def _checksum(image: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(image, "<f4").data)
