"""Opening FITS files, and reading single values out of large ones."""

import bz2
import gzip
import io
import json
import lzma
import mmap
import os
import re
import shutil
import tempfile
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.backgrounds import is_missing

if TYPE_CHECKING:
    from astropy.io import fits

_UNPACKERS: dict[bytes, Callable[..., IO[bytes] | io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}
_unpacking = threading.Lock()
MOST_MAPPED = 64 * 2**20  # bytes of a file in one read: its pages count as the worker's memory
# Reads of up to so many bytes share their pages, if they begin within one such part of the file.
MOST_KEPT, NEARBY = 24 * 2**20, 8 * 2**20
FileVersion = tuple[int, int, int, int]


def version_of(path: Path) -> FileVersion:
    """What changes when a file is written or replaced, even if its old date is put back."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def require_file(path: Path) -> None:
    """Raise an InputError unless `path` is a file that can be read."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    if not path.is_file():
        raise InputError(f"No such file: {path}. Check the path.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read. Check its permissions.")


def is_fits(path: Path) -> bool:
    require_file(path)
    return os.pread(_plain(path).fileno(), 8, 0) == b"SIMPLE  "


@contextmanager
def open_fits(path: Path) -> "Iterator[fits.HDUList]":
    """The HDUs of a FITS file that is whole."""
    from astropy.io import fits

    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file. Give a HEALPix table or an image with a WCS.")
    with warnings.catch_warnings(), os.fdopen(os.dup(_plain(path).fileno()), "rb") as stream:
        warnings.simplefilter("ignore")
        size = stream.seek(0, os.SEEK_END)
        stream.seek(0)
        try:
            hdus = fits.open(stream, lazy_load_hdus=False, do_not_scale_image_data=True)
            place = hdus.fileinfo(len(hdus) - 1)
        except (OSError, ValueError, KeyError, TypeError, OverflowError, fits.VerifyError) as error:
            raise InputError(f"{path} is truncated or damaged ({error}). Fetch it again.") from None
        end = place["datLoc"] + place["datSpan"]
        packed = isinstance(hdus[-1], fits.CompImageHDU)
        needed = end - 2879 if packed else place["datLoc"] + hdus[-1].size
        if size < needed or (size > end and os.pread(stream.fileno(), 8, end) == b"XTENSION"):
            raise InputError(f"{path} is truncated: its data end early. Fetch it again.")
        for hdu in hdus:
            for card in hdu.header.cards:
                card.verify("silentfix+ignore")  # a value without its quotes becomes text
        yield hdus


@dataclass(frozen=True)
class Column:
    """Where one field's values lie in a file: `repeat` to a row, rows `stride` bytes apart."""

    path: Path
    offset: int
    dtype: str
    rows: int
    repeat: int
    stride: int
    scale: float = 1.0
    zero: float = 0.0
    blank: float | None = None
    packed_hdu: int | None = None  # of a tile-compressed image, which is unpacked first
    step: int | None = None  # bytes from one value in a row to the next, if others lie between

    def __len__(self) -> int:
        return self.rows * self.repeat

    def raw(self, index: np.ndarray | None = None) -> np.ndarray:
        """The stored numbers at `index`, or all of them."""
        window = max(MOST_MAPPED * self.repeat // self.stride, 1)
        if index is None:
            return self._table(_view(self._stream)).flatten()
        if not index.size:
            return np.zeros(index.shape, self.dtype)
        first = int(index.min())
        if index.max() - first < window:
            return self._mapped(index)
        values, windows = np.empty(index.shape, self.dtype), (index - first) // window
        for number in np.flatnonzero(np.bincount(windows.ravel())).tolist():
            inside = windows == number
            values[inside] = self._mapped(index[inside])
        return values

    def _mapped(self, index: np.ndarray) -> np.ndarray:
        start, end = (int(at) // self.repeat * self.stride for at in (index.min(), index.max()))
        stream, is_short = self._stream, end - start < MOST_KEPT
        table = self._table(_kept_view(stream, start // NEARBY) if is_short else _view(stream))
        if table.flags.c_contiguous and table.flags.aligned:
            return table.reshape(-1).take(index)
        return table[np.divmod(index, self.repeat)]

    @property
    def _stream(self) -> IO[bytes]:
        return _plain(self.path, self.packed_hdu)

    def _table(self, view: mmap.mmap) -> np.ndarray:
        strides = self.stride, self.step or np.dtype(self.dtype).itemsize
        return np.ndarray((self.rows, self.repeat), self.dtype, view, self.offset, strides)

    def read(self, index: np.ndarray) -> np.ndarray:
        """The physical values at `index`. Those that are marked as missing are NaN."""
        with np.errstate(invalid="ignore"):
            values = self.raw(index).astype(float)
        if is_missing(np.array([values.min(initial=0), values.max(initial=0)])).any():
            values[is_missing(values)] = np.nan
        if self.blank is not None:
            rounding = 1e-7 * abs(self.blank) * ("f" in self.dtype)
            values[np.abs(values - self.blank) <= rounding] = np.nan
        return values if (self.scale, self.zero) == (1, 0) else values * self.scale + self.zero

    def write(self, index: np.ndarray, values: np.ndarray) -> None:
        """Store values in a file that `create_fits` made."""
        with self.path.open("r+b") as stream, mmap.mmap(stream.fileno(), 0) as view:
            self._table(view)[np.divmod(index, self.repeat)] = values


def header_text(text: str, also: str = "'") -> str:
    """`text` in the printable ASCII that FITS allows. The rest is escaped as JSON does it.

    So is the apostrophe, by default: readers take one that a slash follows for a comment's start.
    """
    return "".join(c if " " <= c <= "~" and c not in also else _escaped(c) for c in text)


def from_header_text(text: str) -> str:
    return re.sub(r"(\\u[0-9a-f]{4})+", lambda found: json.loads(f'"{found[0]}"'), text)


def _escaped(character: str) -> str:
    units = character.encode("utf-16-be", "surrogatepass").hex()
    return "".join(f"\\u{units[at : at + 4]}" for at in range(0, len(units), 4))


def create_fits(path: Path, headers: "list[fits.Header]", data_bytes: int) -> int:
    """Write headers, then room for the last one's data. Returns where that starts."""
    with path.open("wb") as stream:
        for header in headers:
            stream.write(header.tostring().encode("ascii"))
        start = stream.tell()
        # Reserved now: a full disk would otherwise kill the process that writes through a map.
        block, left = bytes(1 << 20), -(-data_bytes // 2880) * 2880
        while left:
            left -= stream.write(block[:left])
    return start


def _view(stream: IO[bytes]) -> mmap.mmap:
    return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


@lru_cache(maxsize=2)
def _kept_view(stream: IO[bytes], _part: int) -> mmap.mmap:
    """The next patch reads the same pages. They go with the view, once reads begin elsewhere."""
    return _view(stream)


def _plain(path: Path, packed_hdu: int | None = None) -> IO[bytes]:
    """The file itself, or an unpacked copy that has no name and goes with the process."""
    source = _plain(path) if packed_hdu is not None else None
    with _unpacking:
        return _unpacked(path, version_of(path), source, packed_hdu)


@lru_cache(maxsize=64)
def _unpacked(path: Path, _version: object, source: IO[bytes] | None, hdu: int | None) -> IO[bytes]:
    stream = path.open("rb")
    unpacker = _UNPACKERS.get(os.pread(stream.fileno(), 2, 0))
    if unpacker is None and source is None:
        return stream
    copy = tempfile.TemporaryFile()  # noqa: SIM115 (the cache owns it)
    with stream:
        try:
            if source is not None:
                _unpack_image(source, hdu, copy)
            elif unpacker is not None:
                shutil.copyfileobj(unpacker(stream), copy, 1 << 22)
            copy.flush()
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):
                raise InputError(
                    f"{path} cannot be unpacked in {tempfile.gettempdir()}: {error}. "
                    "Set TMPDIR to a folder with room."
                ) from None
            raise InputError(f"{path} is truncated or damaged ({error}). Fetch it again.") from None
    return copy


def _unpack_image(source: IO[bytes], hdu: int | None, target: IO[bytes]) -> None:
    from astropy.io import fits

    with os.fdopen(os.dup(source.fileno()), "rb") as stream:
        stream.seek(0)
        target.write(np.asarray(fits.open(stream)[hdu].data, ">f8").tobytes())
