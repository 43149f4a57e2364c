"""The Zarr arrays of a run. Each chunk is compressed and has a CRC-32C. A file has one writer."""

from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from psnakes_dist.errors import OVERWRITE, InputError
from psnakes_dist.store.folder import PARTIAL, STORE, Folder

# Without this, zarr would compare every chunk with the fill value before it wrote it.
CONFIG: Any = {"write_empty_chunks": True}
# Records are kept as rows of floats. An attribute has the name and the shape of each field.
Fields = list[tuple[str, list[int]]]


def create_array(
    folder: Folder,
    name: str,
    axes: dict[str, int],
    chunk: Iterable[int],
    dtype: DTypeLike,
    shard: Iterable[int] | None = None,
    **attributes: Any,
) -> zarr.Array:
    """An empty array in the store. `axes` has the name and the length of each dimension."""
    return zarr.create_array(
        _ArrayStore(folder, name),
        shape=tuple(axes.values()),
        chunks=tuple(chunk),
        shards=None if shard is None else tuple(shard),
        dtype=np.dtype(dtype),
        fill_value=np.nan if np.dtype(dtype).kind == "f" else 0,
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="noshuffle"), Crc32cCodec()],
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=list(axes),
        attributes=attributes,
        config=CONFIG,
        overwrite=True,
    )


def open_array(folder: Folder, name: str, replacing: bool = False) -> zarr.Array:
    """An array of the store. For `replacing` it reads as empty, so a write replaces its files."""
    try:
        store = _ArrayStore(folder, name, replacing)
        return zarr.open_array(store, mode="r+", zarr_format=3).with_config(CONFIG)
    except (ValueError, KeyError, TypeError, FileNotFoundError):
        raise damaged(folder, name) from None


def read_whole(array: zarr.Array, selection: Any) -> np.ndarray | None:
    """None if a chunk is damaged. One that is missing reads as the fill value."""
    try:
        return np.asarray(array[selection])
    except (ValueError, RuntimeError):  # from the checksum, and from Blosc
        return None


def file_of(name: str, *indices: int) -> str:
    """That of an array's chunk, or its shard if it has those, with an index for each dimension."""
    return f"{STORE}/{name}/c." + ".".join(map(str, indices))


def read_each(array: zarr.Array, patches: range, *within: slice) -> Sequence[np.ndarray | None]:
    """`read_whole` for each of some patches. One call for them all is four times quicker."""
    together = read_whole(array, (slice(patches.start, patches.stop), *within))
    if together is None:
        return [read_whole(array, (patch, *within)) for patch in patches]
    return list(together)


def damaged(folder: Folder, name: str) -> InputError:
    """The error for a part of the store that no search of a patch can bring back."""
    return InputError(f"{folder / STORE}/{name} is damaged.", "Run again with {}.", OVERWRITE)


class _ArrayStore(MemoryStore):
    """One array's files, of which a shard is read only in the part that is wanted."""

    def __init__(self, folder: Folder, array: str, hides_chunks: bool = False):
        super().__init__(_Files(folder, array))
        self._folder, self._array, self._hides_chunks = folder, array, hides_chunks

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        if self._hides_chunks and key.startswith("c."):
            return None
        match byte_range:
            case RangeByteRequest(start=start, end=end):
                part = start, end - start
            case SuffixByteRequest(suffix=length):
                part = -length, length
            case _:
                return await super().get(key, prototype, byte_range)
        content = self._folder.read_part(f"{STORE}/{self._array}/{key}", *part)
        return None if content is None else default_buffer_prototype().buffer.from_bytes(content)


@dataclass(frozen=True)
class _Files(MutableMapping[str, Buffer]):
    """One array's files, for zarr. `Folder` makes each write atomic, and allows for NFS and S3."""

    folder: Folder
    array: str

    def __getitem__(self, key: str) -> Buffer:
        if (content := self.folder.read(f"{STORE}/{self.array}/{key}")) is None:
            raise KeyError(key)
        return default_buffer_prototype().buffer.from_bytes(content)

    def __setitem__(self, key: str, value: Buffer) -> None:
        self.folder.write(f"{STORE}/{self.array}/{key}", value.to_bytes())

    def __delitem__(self, key: str) -> None:
        self.folder.remove(f"{STORE}/{self.array}/{key}")

    def __iter__(self) -> Iterator[str]:
        names = self.folder.names(f"{STORE}/{self.array}")
        return (name for name in names if not name.endswith(PARTIAL))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def width(dtype: np.dtype) -> int:
    """The floats in one record."""
    return dtype.itemsize // 8


def fields_of(dtype: np.dtype) -> Fields:
    """The attribute that describes records of this dtype."""
    return [(name, list(dtype[name].shape)) for name in dtype.names or ()]


def dtype_of(fields: Fields) -> np.dtype:
    """The reverse of `fields_of`."""
    return np.dtype([(name, float, tuple(shape)) for name, shape in fields])


def as_matrix(records: np.ndarray) -> np.ndarray:
    """Records as (record, float)."""
    return np.ascontiguousarray(records).view(float).reshape(records.size, width(records.dtype))


def as_bytes(records: np.ndarray) -> np.ndarray:
    """Records as (record, byte)."""
    return records.view("u1").reshape(-1, records.itemsize)


def as_records(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The reverse of `as_matrix`."""
    return np.ascontiguousarray(matrix, float).reshape(-1).view(dtype)
