"""Opening FITS files, and reading single values out of large ones."""

import json
import mmap
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.copies import one_reader
from psnakes_dist.io.fetching import Fetched
from psnakes_dist.io.files import damaged, open_unpacked
from psnakes_dist.io.paths import FileVersion, version_of
from psnakes_dist.io.tiles import Tiles
from psnakes_dist.io.unpacking import AT_ONCE, SIGNATURE, Whole, plain_content

if TYPE_CHECKING:
    from astropy.io import fits

MOST_MAPPED = 64 * 2**20  # bytes of a file in one read: its pages count as the worker's memory
# Reads of up to so many bytes share their pages, if they begin within one such part of the file.
MOST_KEPT, NEARBY = 24 * 2**20, 8 * 2**20
_BAD_HEADER = (OSError, ValueError, KeyError, TypeError, OverflowError)
# A sample is so many runs of neighbours. Each costs a request to a bucket, or a tile to unpack.
SAMPLED_RUNS = 512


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
    check_whole(path)
    with one_reader, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with plain_content(path).reader() as stream:
            try:
                hdus = fits.open(stream, lazy_load_hdus=False, do_not_scale_image_data=True)
            except (*_BAD_HEADER, fits.VerifyError) as error:
                raise damaged(path, error) from None
            for hdu in hdus:
                for card in hdu.header.cards:
                    card.verify("silentfix+ignore")  # a value without its quotes becomes text
            yield hdus


def check_whole(path: Path) -> None:
    """Refuse a FITS file that ends early; or whose DATASUM is wrong, once all of it is here.

    CHECKSUM is not looked at: it goes stale whenever a card is edited, which does no harm.
    """
    with one_reader, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _check_whole(path, version_of(path), plain_content(path).is_whole)


@lru_cache(maxsize=64)
def _check_whole(path: Path, _version: FileVersion, with_sums: bool) -> None:
    from astropy.io import fits

    with plain_content(path).reader() as stream:
        try:
            hdus = fits.open(stream, lazy_load_hdus=False, disable_image_compression=True)
            places = [hdus.fileinfo(at) for at in range(len(hdus))]
            needed = places[-1]["datLoc"] + hdus[-1].size
            sums = [str(hdu.header.get("DATASUM", "")).strip() for hdu in hdus]
        except (*_BAD_HEADER, fits.VerifyError) as error:
            raise damaged(path, error) from None
        stream.seek(places[-1]["datLoc"] + places[-1]["datSpan"])
        if stream.read(8) == b"XTENSION" or stream.seek(0, os.SEEK_END) < needed:
            raise InputError(f"{path} is truncated: its data end early. Fetch it again.")
        for at, (stated, place) in enumerate(zip(sums, places, strict=True)):
            if (
                with_sums
                and stated.isdecimal()
                and (
                    (int(stated) - _sum_of_words(stream, place["datLoc"], place["datSpan"]))
                    % (2**32 - 1)
                )
            ):
                raise InputError(
                    f"{path} is damaged: the data of HDU {at} do not agree with its DATASUM. "
                    "Fetch it again. If you changed them on purpose, delete that card."
                )


def _sum_of_words(stream: IO[bytes], start: int, length: int) -> int:
    """Modulo 2³² − 1 this is FITS's checksum. astropy's own would map the whole file at once."""
    total = 0
    stream.seek(start)
    for at in range(start, start + length, AT_ONCE):
        piece = stream.read(min(AT_ONCE, start + length - at))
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
    packed_hdu: int | None = None  # of a tile-compressed image; the rest then describes its `Tiles`
    step: int | None = None  # bytes from one value in a row to the next, if others lie between

    def __len__(self) -> int:
        return self.rows * self.repeat

    def raw(self, index: np.ndarray | None = None) -> np.ndarray:
        """The stored numbers at `index`, or all of them."""
        window = max(MOST_MAPPED * self.repeat // self.stride, 1)
        if index is None:
            if isinstance(content := self._content, Fetched):
                content.fetch_spans((self.offset, self.offset + self.rows * self.stride))
            return self._table(_view(content.stream)).flatten()
        if not index.size:
            return np.zeros(index.shape, self.dtype)
        self.fetch(index)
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
        stream, is_short = self._content.stream, end - start < MOST_KEPT
        table = self._table(_kept_view(stream, start // NEARBY) if is_short else _view(stream))
        if table.flags.c_contiguous and table.flags.aligned:
            return table.reshape(-1).take(index)
        return table[np.divmod(index, self.repeat)]

    def fetch(self, index: np.ndarray) -> None:
        """Bring these values to this host, or unpack them. Many at once take fewer requests."""
        if not isinstance(content := self._content, Whole):
            size, (row, along) = (
                np.dtype(self.dtype).itemsize,
                np.divmod(index.ravel(), self.repeat),
            )
            content.fetch(self.offset + row * self.stride + along * (self.step or size), size)

    @property
    def _content(self) -> Whole | Fetched | Tiles:
        if self.packed_hdu is None:
            return plain_content(self.path)
        return Tiles.of(self.path, self.packed_hdu)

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
        if len(self) <= count:
            return self.read(np.arange(len(self)))
        along = np.arange(count // SAMPLED_RUNS)
        starts = np.random.default_rng(0).integers(len(self) - len(along) + 1, size=SAMPLED_RUNS)
        return self.read((np.sort(starts)[:, None] + along).ravel())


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


def release_pages() -> None:
    """Once the last patch has been read: those that are kept count as this process's memory."""
    _kept_view.cache_clear()


def _view(stream: IO[bytes]) -> mmap.mmap:
    return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


@lru_cache(maxsize=2)
def _kept_view(stream: IO[bytes], _part: int) -> mmap.mmap:
    """The next patch reads the same pages. They go with the view, once reads begin elsewhere."""
    return _view(stream)
