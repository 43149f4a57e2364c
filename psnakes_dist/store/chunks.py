"""Zarr arrays that have one writer for each chunk, read and written a whole chunk at a time.

zarr opens these arrays like any others. But it is slow to import, and its own path for a chunk
crosses threads and takes over a millisecond, so the same bytes are encoded here.
"""

import json
from dataclasses import dataclass

import numpy as np
from google_crc32c import value as crc32c
from numcodecs import blosc
from numpy.typing import DTypeLike

from psnakes_dist.errors import (
    OVERWRITE,
    InputError,
)
from psnakes_dist.store.folder import STORE, Folder, Record

blosc.use_threads = False


def create_array(
    folder: Folder,
    name: str,
    shape: tuple[int, ...],
    chunk: tuple[int, ...],
    dtype: DTypeLike,
    axes: tuple[str, ...] | None = None,
    attributes: Record | None = None,
) -> "ChunkedArray":
    dtype = np.dtype(dtype)
    packing = {"cname": "lz4", "clevel": 1, "shuffle": "noshuffle", "blocksize": 0}
    node = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if dtype.kind == "f" else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": packing | {"typesize": dtype.itemsize}},
            {"name": "crc32c"},
        ],
        "attributes": attributes or {},
    } | ({"dimension_names": axes} if axes else {})
    folder.write(f"{STORE}/{name}/zarr.json", json.dumps(node, indent=1).encode())
    return open_array(folder, name)


def open_array(folder: Folder, name: str) -> "ChunkedArray":
    try:
        node = json.loads(folder.read(f"{STORE}/{name}/zarr.json") or b"")
        chunk = tuple(node["chunk_grid"]["configuration"]["chunk_shape"])
        return ChunkedArray(
            folder, name, chunk, np.dtype(node["data_type"]).newbyteorder("<"), node["attributes"]
        )
    except (ValueError, KeyError, TypeError):
        raise damaged(folder, name) from None


def damaged(folder: Folder, name: str) -> InputError:
    return InputError(f"{folder / STORE}/{name} is damaged.", "Run again with {}.", OVERWRITE)


@dataclass(frozen=True)
class ChunkedArray:
    """Chunks are named by their indices along the leading axes."""

    folder: Folder
    name: str
    chunk: tuple[int, ...]
    dtype: np.dtype
    attributes: Record

    def write(self, data: np.ndarray, *indices: int) -> int:
        """Store a chunk, and return its checksum."""
        whole = np.ascontiguousarray(data, self.dtype).reshape(self.chunk)
        packed = blosc.compress(whole, b"lz4", 1, blosc.NOSHUFFLE)
        checksum = crc32c(packed)
        self.folder.write(self._key(indices), packed + checksum.to_bytes(4, "little"))
        return checksum

    def read(self, *indices: int, checksum: float | None = None) -> np.ndarray | None:
        """A chunk; None if it is missing, damaged, or not the one with this checksum."""
        content = self.folder.read(self._key(indices)) or b""
        packed, stored = content[:-4], int.from_bytes(content[-4:], "little")
        if not packed or crc32c(packed) != stored or checksum not in (None, stored):
            return None
        try:
            return np.frombuffer(blosc.decompress(packed), self.dtype).reshape(self.chunk).copy()
        except (ValueError, RuntimeError):
            return None

    def remove(self, *indices: int) -> None:
        self.folder.remove(self._key(indices))

    def _key(self, indices: tuple[int, ...]) -> str:
        padded = (*indices, *[0] * (len(self.chunk) - len(indices)))
        return f"{STORE}/{self.name}/c." + ".".join(map(str, padded))
