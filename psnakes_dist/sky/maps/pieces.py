"""Going through a map's pixels, and writing another like it, a piece at a time."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psnakes_dist.io.files import PIECE
from psnakes_dist.io.fits_file import header_text
from psnakes_dist.io.unpacking import BLOCK
from psnakes_dist.sky.maps.pixels import SkyMap

CHUNK = 1 << 17  # pixels, whose directions then stay in a processor's cache
SAMPLED = 2000  # of those, that show which way they lie


class FileLike(NamedTuple):
    """A FITS file of single-precision values in another map's pixels, in pieces of PIECE bytes."""

    like: SkyMap
    header: bytes
    stride: int  # bytes for each pixel

    @classmethod
    def of(cls, like: SkyMap, unit: str) -> "FileLike":
        headers = like.headers_like(header_text(re.sub("[µμ]", "u", unit)))
        stride = like.records_like(np.zeros(1, int), np.zeros(1)).nbytes
        return cls(like, "".join(own.tostring() for own in headers).encode("ascii"), stride)

    @property
    def size(self) -> int:
        return len(self.header) + BLOCK * math.ceil(len(self.like.column) * self.stride / BLOCK)

    @property
    def pieces(self) -> int:
        return math.ceil(self.size / PIECE)

    def pixels_of(self, piece: int) -> range:
        """Those that have any byte in it. One that holds only padding is given the last."""
        start, count = piece * PIECE - len(self.header), len(self.like.column)
        first = min(max(start // self.stride, 0), count - 1)
        return range(first, min(math.ceil((start + PIECE) / self.stride), count))

    def content(self, piece: int, pixels: range, values: np.ndarray) -> bytes:
        """The bytes of a piece, from the values of some `pixels` that include its own."""
        records = self.like.records_like(np.arange(pixels.start, pixels.stop), values).tobytes()
        start = piece * PIECE - (len(self.header) + pixels.start * self.stride) * (piece > 0)
        length = min(PIECE, self.size - piece * PIECE)
        return (self.header * (piece == 0) + records)[start : start + length].ljust(length, b"\0")


def on_sky(sky_map: SkyMap, pixels: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The places in the file and the directions of those that have one, a few at a time."""
    for start in pixels[::CHUNK]:
        index = np.arange(start, min(start + CHUNK, pixels.stop))
        directions = sky_map.directions_at(index)
        placed = np.isfinite(directions[:, 0])
        yield (index, directions) if placed.all() else (index[placed], directions[placed])


def within_reach(
    centres: np.ndarray, reach: np.ndarray, points: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each centre that has any of the points within its own reach, with the numbers of those.

    Pixels that follow each other in a file fill a thin box along their principal axes. Few centres
    are near that, and each of those need look only at a slice across its longest side.
    """
    if not (len(points) and len(centres)):
        return
    sample = points[:: 1 + len(points) // SAMPLED]
    axes = np.linalg.eigh(np.cov(sample.T, bias=True))[1].T
    turned, places = axes @ points.T, axes @ centres.T
    low, high = turned.min(axis=1, keepdims=True), turned.max(axis=1, keepdims=True)
    near = np.flatnonzero(((places >= low - reach) & (places <= high + reach)).all(axis=0))
    if not len(near):
        return
    along = turned[-1, order := np.argsort(turned[-1])]
    ends = np.searchsorted(along, places[-1, near] + np.outer([-1.001, 1.001], reach[near]))
    for centre, start, stop in zip(near.tolist(), *ends.tolist(), strict=True):
        some = order[start:stop]
        squared = np.square(points[some] - centres[centre]).sum(axis=1)
        if len(hit := some[squared <= reach[centre] ** 2]):
            yield centre, hit
