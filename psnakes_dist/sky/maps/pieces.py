"""Going through a map's pixels, and writing another like it, a piece at a time."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.io.files import PIECE
from psnakes_dist.io.fits_file import header_text
from psnakes_dist.io.unpacking import BLOCK
from psnakes_dist.sky.maps.pixels import SkyMap

CHUNK = 1 << 17  # pixels, whose directions and their tree then stay in a processor's cache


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
    centres: KDTree, reach: np.ndarray, points: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each centre that has any of the points within its own reach, with the numbers of those."""
    if not (len(points) and centres.n):
        return
    middle = points.mean(axis=0)
    extent = np.linalg.norm(points - middle, axis=1).max() + reach.max()
    if not len(near := np.array(centres.query_ball_point(middle, extent, return_sorted=True), int)):
        return
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distance = tree.query(centres.data[near], distance_upper_bound=1.001 * reach.max())[0]
    for centre in near[distance <= reach[near]].tolist():
        yield centre, np.array(tree.query_ball_point(centres.data[centre], reach[centre]), int)
