"""The Zarr store: the only record of a run's state. docs/architecture.md gives its format."""

import math
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from psnakes_dist.errors import InputError
from psnakes_dist.sky.projection import Grid
from psnakes_dist.sky.tiling import Tiling
from psnakes_dist.survey.folder import PARTIAL, STORE, Folder
from psnakes_dist.survey.loading import validate
from psnakes_dist.survey.manifest import Manifest, read_manifest
from psnakes_dist.survey.patch_search import COVERAGE, PatchResult
from psnakes_dist.survey.plan import Layout, Plan
from psnakes_dist.survey.settings import Config

ROWS_PER_CHUNK = 128
# A patch's summary is written last, and vouches for its other chunks. A checksum of −1 says that
# there is no such chunk.
SEAL = np.dtype([(name, float) for name in ("stamp", "rows", "rows_crc", "patch_crc", "maps_crc")])
PER_PATCH = ("patches", "candidates", "maps", "summaries")


def create_store(folder: Folder, plan: Plan, manifest: Manifest) -> None:
    """Make the empty arrays and the geometry. The manifest comes last, and makes it a run."""
    layout, size = plan.layout, plan.layout.grid.size
    seal_and_coverage = _width(SEAL) + len(plan.detectors) * _width(COVERAGE)
    most_rows = ROWS_PER_CHUNK * math.ceil(len(plan.detectors) * size**2 / 3 / ROWS_PER_CHUNK)
    for name, shape, chunk, dtype, axes, fields in (
        (
            "patches",
            plan.patch_shape,
            None,
            "f4",
            ("layer", "band", "y", "x"),
            ["data", "coverage", "variance"],
        ),
        ("maps", (2, size, size), None, "f4", ("layer", "y", "x"), ["snr", "noise"]),
        (
            "candidates",
            (most_rows, _width(plan.candidate_dtype)),
            ROWS_PER_CHUNK,
            "f8",
            ("row", "field"),
            _fields(plan.candidate_dtype),
        ),
        (
            "summaries",
            (seal_and_coverage,),
            None,
            "f8",
            ("field",),
            _fields(SEAL) + _fields(COVERAGE),
        ),
    ):
        zarr.create_array(
            _location(folder, name),
            shape=(len(layout), *shape),
            chunks=(1, chunk or shape[0], *shape[1:]),
            dtype=dtype,
            fill_value=np.nan,
            compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=("patch", *axes),
            attributes={"fields": fields},
            overwrite=True,
        )
    tiling = layout.tiling
    geometry = {
        "pixel_rad": layout.grid.pixel,
        "size": size,
        "border": layout.border,
        "span_rad": tiling.span,
    }
    folder.write_record(
        "geometry", geometry | {"projection": "ZEA", "to_icrs": tiling.to_icrs.tolist()}
    )
    axes_of_patches = np.array([layout.plane(patch).axes for patch in range(len(layout))])
    arrays = {"tiles": layout.tiles, "axes": axes_of_patches}
    for name, data in (
        arrays | {key: getattr(tiling, key) for key in ("edges", "counts", "centres")}
    ).items():
        place = _location(folder, f"geometry/{name}")
        options: dict[str, Any] = {
            "chunks": data.shape,
            "compressors": [Crc32cCodec()],
            "overwrite": True,
        }
        zarr.create_array(place, data=data, config={"write_empty_chunks": True}, **options)
    folder.write_record("failures", {})
    manifest.write(folder)


@dataclass(frozen=True)
class Store:
    """A run's arrays."""

    folder: Folder
    manifest: Manifest
    _arrays: dict[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def open(cls, folder: Folder) -> "Store":
        return cls(folder, read_manifest(folder))

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self.folder, self.manifest)

    @cached_property
    def config(self) -> Config:
        return validate(Config, self.manifest.settings)

    @cached_property
    def layout(self) -> Layout:
        try:
            record = self.folder.read_record("geometry") or {}
            names = ("tiles", "edges", "counts", "centres")
            tiles, edges, counts, centres = (self._array(f"geometry/{name}")[:] for name in names)
            tiling = Tiling(np.array(record["to_icrs"]), edges, counts, centres, record["span_rad"])
            if counts.min() < 1 or (np.diff(tiles) < 1).any() or (np.diff(edges) <= 0).any():
                raise ValueError("a chunk is missing")
            return Layout(
                Grid(record["size"], record["pixel_rad"]), record["border"], tiling, tiles
            )
        except (KeyError, ValueError):
            raise self._damaged("geometry") from None

    @cached_property
    def candidate_dtype(self) -> np.dtype:
        fields = self._array("candidates").attrs["fields"]
        return np.dtype([(name, float, tuple(shape)) for name, shape in fields])

    def write(self, index: int, layers: np.ndarray | None, result: PatchResult) -> None:
        """Store a patch and what was found in it."""
        rows = _as_matrix(result.candidates)
        for name, data in (("patches", layers), ("maps", result.maps)):
            if data is not None:
                self._array(name)[index] = data
        if len(rows):
            # Whole chunks, so that nothing that an earlier attempt left has to be read.
            padded = np.pad(rows, ((0, -len(rows) % ROWS_PER_CHUNK), (0, 0)))
            self._array("candidates")[index, : len(padded)] = padded
        seal = [self.manifest.stamp, len(rows), _crc(rows), _crc(layers), _crc(result.maps)]
        self._array("summaries")[index] = np.r_[seal, _as_matrix(result.coverage).ravel()]

    def results(self, start: int, stop: int) -> list[PatchResult | None]:
        """The results of these patches, without maps. One that is missing or damaged is None."""
        summaries = self._read("summaries", slice(start, stop))
        seals = None if summaries is None else _as_records(summaries[:, : _width(SEAL)], SEAL)
        rows = None
        if seals is not None:
            ours = seals["stamp"] == self.manifest.stamp
            rows = self._read(
                "candidates", (slice(start, stop), slice(int(seals["rows"][ours].max(initial=0))))
            )
        if rows is None or seals is None or summaries is None:
            # Find out which of them is damaged.
            return (
                [None]
                if stop - start == 1
                else [self.results(at, at + 1)[0] for at in range(start, stop)]
            )
        found: list[PatchResult | None] = []
        for seal, summary, block in zip(seals, summaries, rows, strict=True):
            whole = (
                seal["stamp"] == self.manifest.stamp
                and _crc(block[: int(seal["rows"])]) == seal["rows_crc"]
            )
            if not whole:
                found.append(None)
                continue
            coverage = _as_records(summary[_width(SEAL) :].reshape(-1, _width(COVERAGE)), COVERAGE)
            found.append(
                PatchResult(
                    _as_records(block[: int(seal["rows"])].copy(), self.candidate_dtype),
                    coverage,
                    None,
                )
            )
        return found

    def image(self, name: str, index: int) -> np.ndarray | None:
        """A patch's chunk of `patches` or `maps`; None if it has none, or a damaged one."""
        seal = self._seal(index)
        expected = -1 if seal is None else seal["patch_crc" if name == "patches" else "maps_crc"]
        data = None if expected < 0 else self._read(name, index)
        return data if _crc(data) == expected else None

    def is_finished(self, index: int, with_maps: bool) -> bool:
        """Whether all of the patch's chunks are there and whole."""
        seal = self._seal(index)
        if seal is None or (result := self.results(index, index + 1)[0]) is None:
            return False
        needs_maps = with_maps and result.coverage["searched"].any()
        has_patch = seal["patch_crc"] < 0 or self.image("patches", index) is not None
        return has_patch and not (needs_maps and self.image("maps", index) is None)

    def forget(self, index: int) -> None:
        """Mark a patch as not done."""
        self.folder.remove(f"{STORE}/summaries/c.{index}.0")

    def remove_drafts(self) -> None:
        """Remove the half-written files that a killed run left."""
        for group in ("", *(f"{STORE}/{name}/" for name in PER_PATCH)):
            for name in self.folder.names(group):
                if name.endswith(PARTIAL) and (group or name.startswith(".")):
                    self.folder.remove(group + name)

    def _seal(self, index: int) -> np.void | None:
        if not self.folder.exists(f"{STORE}/summaries/c.{index}.0"):
            return None
        summary = self._read("summaries", index)
        if summary is None or summary[0] != self.manifest.stamp:
            return None
        return _as_records(summary[None, : _width(SEAL)], SEAL)[0]

    def _read(self, name: str, selection: Any) -> np.ndarray | None:
        array = self._array(name)
        try:
            return np.asarray(array[selection])
        except (ValueError, RuntimeError):  # the checksum, or the decompressor
            return None

    def _array(self, name: str) -> Any:
        if name not in self._arrays:
            try:
                array = zarr.open_array(_location(self.folder, name), mode="r+", zarr_format=3)
                self._arrays[name] = array.with_config({"write_empty_chunks": True})
            except (ValueError, KeyError, TypeError, FileNotFoundError):
                raise self._damaged(name) from None
        return self._arrays[name]

    def _damaged(self, name: str) -> InputError:
        return InputError(f"{self.folder / STORE}/{name} is damaged. Run again with --overwrite.")


def _location(folder: Folder, name: str) -> Any:
    place = folder / f"{STORE}/{name}"
    if folder.local:
        return zarr.storage.LocalStore(place)
    return zarr.storage.FsspecStore.from_url(place, {"use_listings_cache": False})


def _crc(data: np.ndarray | None) -> int:
    return -1 if data is None else zlib.crc32(np.ascontiguousarray(data).ravel().data)


def _width(dtype: np.dtype) -> int:
    return dtype.itemsize // 8


def _fields(dtype: np.dtype) -> list[Any]:
    return [[name, list(dtype[name].shape)] for name in dtype.names or ()]


def _as_matrix(records: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(records).view(float).reshape(len(records), _width(records.dtype))


def _as_records(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(matrix).reshape(-1).view(dtype)
