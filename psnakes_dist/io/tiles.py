"""This host's copy of a tile-compressed image. Only the tiles that are read are unpacked."""

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.io.copies import SparseCopy, kept_open, one_reader, runs_of
from psnakes_dist.io.files import damaged
from psnakes_dist.io.paths import version_of
from psnakes_dist.io.unpacking import AT_ONCE, check_size, plain_content, reopened

if TYPE_CHECKING:
    from astropy.io import fits

DTYPE = np.dtype(">f8")
ITEM_BYTES = {"B": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8}  # of the arrays in a table's heap


class Tiles(SparseCopy):
    """The image's values as DTYPE, in the order of a plain one."""

    def __init__(self, path: Path, position: int):
        from astropy.io import fits

        self._position, self._source = position, plain_content(path)
        with one_reader, warnings.catch_warnings(), self._source.reader() as stream:
            warnings.simplefilter("ignore")
            hdus = fits.open(stream, disable_image_compression=True)
            header, start = hdus[position].header, hdus.fileinfo(position)["datLoc"]
            stream.seek(start)
            table = stream.read(header["NAXIS1"] * header["NAXIS2"])
            self._spans = (
                _spans(table, hdus[position].columns) + start + header.get("THEAP", len(table))
            )
        axes = range(header["ZNAXIS"], 0, -1)
        self._shape = [header[f"ZNAXIS{axis}"] for axis in axes]
        self._tile = [header.get(f"ZTILE{n}", self._shape[-1] if n == 1 else 1) for n in axes]
        self._counts = [math.ceil(n / own) for n, own in zip(self._shape, self._tile, strict=True)]
        check_size(path, size := DTYPE.itemsize * math.prod(self._shape))
        super().__init__(path, size, math.prod(self._counts), version_of(path), position)

    @classmethod
    def of(cls, path: Path, position: int) -> "Tiles":
        return kept_open((cls, path, version_of(path), position), lambda: cls(path, position))

    def fetch(self, places: np.ndarray, length: int) -> None:
        """The values at these places in the copy."""
        pixels = np.unravel_index(places // DTYPE.itemsize, self._shape)
        along = tuple(own // side for own, side in zip(pixels, self._tile, strict=True))
        if len(tiles := self.lacking(np.ravel_multi_index(along, self._counts))):
            self._source.fetch_spans(*self._spans[tiles].reshape(-1, 2).tolist())
            self._unpack(tiles)

    def _unpack(self, tiles: np.ndarray) -> None:
        from astropy.io import fits

        # Neighbours are unpacked together: along a row of tiles, or down if each fills its row.
        along = next((count for count in self._counts[::-1] if count > 1), 1)
        most = math.ceil(AT_ONCE / DTYPE.itemsize / math.prod(self._tile))
        is_break = (np.diff(tiles) > 1) | (tiles[1:] % along % most == 0)
        with one_reader, warnings.catch_warnings(), reopened(self._source.stream) as stream:
            warnings.simplefilter("ignore")
            section = fits.open(stream)[self._position].section
            for first, stop in runs_of(tiles, is_break):
                if not len(self.lacking(np.arange(first, stop))):  # another process has done them
                    continue
                low, last = np.transpose(np.unravel_index([first, stop - 1], self._counts))
                low, high = low * self._tile, np.minimum((last + 1) * self._tile, self._shape)
                try:
                    values = section[tuple(map(slice, low.tolist(), high.tolist()))]
                except Exception as error:  # each method of compression has errors of its own
                    raise damaged(self.path, error) from None
                for row in np.ndindex(values.shape[:-1]):
                    place = int(np.ravel_multi_index(np.add(low, (*row, 0)), self._shape))
                    self.write(DTYPE.itemsize * place, values[row].astype(DTYPE).tobytes())
                self.mark(first, stop - first)


def _spans(table: bytes, columns: "fits.ColDefs") -> np.ndarray:
    """(tile, column, start or stop): where each tile's bytes lie in the heap."""
    rows, spans = np.frombuffer(table, columns.dtype.newbyteorder(">")), []
    for column in (own for own in columns if own.format.p_format):
        count, start = rows[column.name].T.astype(np.int64)
        spans.append([start, start + count * ITEM_BYTES[column.format.p_format]])
    return np.transpose(spans, (2, 0, 1))
