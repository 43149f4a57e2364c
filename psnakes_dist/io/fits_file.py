"""Opening FITS files, and reading single values out of large ones."""

import json
import mmap
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.files import FileVersion, damaged, open_unpacked, version_of
from psnakes_dist.io.unpacking import AT_ONCE, SIGNATURE, plain_stream, reopened

if TYPE_CHECKING:
    from astropy.io import fits

MOST_MAPPED = 64 * 2**20  # bytes of a file in one read: its pages count as the worker's memory
# Reads of up to so many bytes share their pages, if they begin within one such part of the file.
MOST_KEPT, NEARBY = 24 * 2**20, 8 * 2**20
_BAD_HEADER = (OSError, ValueError, KeyError, TypeError, OverflowError)
_opening = threading.RLock()  # the streams of one file share their position


def is_missing(values: np.ndarray) -> np.ndarray:
    """NaN, infinity, and healpy's UNSEEN and its like."""
    return ~(np.abs(values) < 1e29)


def is_fits(path: Path) -> bool:
    """Whether the file, once unpacked, begins as FITS does."""
    with open_unpacked(path) as stream:
        return stream.read(len(SIGNATURE)) == SIGNATURE


@contextmanager
def open_fits(path: Path) -> "Iterator[fits.HDUList]":
    """The HDUs of a FITS file that is whole, and that agrees with any DATASUM in it."""
    from astropy.io import fits

    if not is_fits(path):
        raise InputError(f"{path} is not a FITS file. Give a HEALPix table or an image with a WCS.")
    with _opening, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _check_whole(path, version_of(path))
        with reopened(plain_stream(path)) as stream:
            try:
                hdus = fits.open(stream, lazy_load_hdus=False, do_not_scale_image_data=True)
            except (*_BAD_HEADER, fits.VerifyError) as error:
                raise damaged(path, error) from None
            for hdu in hdus:
                for card in hdu.header.cards:
                    card.verify("silentfix+ignore")  # a value without its quotes becomes text
            yield hdus


@lru_cache(maxsize=64)
def _check_whole(path: Path, _version: FileVersion) -> None:
    """CHECKSUM is not looked at: it goes stale whenever a card is edited, which does no harm."""
    from astropy.io import fits

    with reopened(plain_stream(path)) as stream:
        try:
            hdus = fits.open(stream, lazy_load_hdus=False, disable_image_compression=True)
            places = [hdus.fileinfo(at) for at in range(len(hdus))]
            needed = places[-1]["datLoc"] + hdus[-1].size
            sums = [str(hdu.header.get("DATASUM", "")).strip() for hdu in hdus]
        except (*_BAD_HEADER, fits.VerifyError) as error:
            raise damaged(path, error) from None
        file, end = stream.fileno(), places[-1]["datLoc"] + places[-1]["datSpan"]
        if os.fstat(file).st_size < needed or os.pread(file, 8, end) == b"XTENSION":
            raise InputError(f"{path} is truncated: its data end early. Fetch it again.")
        for at, (stated, place) in enumerate(zip(sums, places, strict=True)):
            if stated.isdecimal() and (
                (int(stated) - _sum_of_words(file, place["datLoc"], place["datSpan"])) % (2**32 - 1)
            ):
                raise InputError(
                    f"{path} is damaged: the data of HDU {at} do not agree with its DATASUM. "
                    "Fetch it again. If you changed them on purpose, delete that card."
                )


def _sum_of_words(file: int, start: int, length: int) -> int:
    """Modulo 2³² − 1 this is FITS's checksum. astropy's own would map the whole file at once."""
    total = 0
    for at in range(start, start + length, AT_ONCE):
        piece = os.pread(file, min(AT_ONCE, start + length - at), at)
        total += int(np.frombuffer(piece + bytes(-len(piece) % 4), ">u4").sum(dtype=np.uint64))
    return total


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
        return plain_stream(self.path, self.packed_hdu)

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

    def sample(self, count: int = 4096) -> np.ndarray:
        """Values from all over the map, at places that depend only on its length."""
        places = np.random.default_rng(0).integers(len(self), size=count)
        return self.read(np.arange(len(self)) if len(self) <= count else np.sort(places))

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
    """The reverse of `header_text`."""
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
