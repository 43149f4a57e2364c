"""Maps in HEALPix pixels."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import hpgeom  # healpy has the same, and takes a second to import
import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import Column
from psnakes_dist.io.paths import FileVersion, version_of
from psnakes_dist.sky.geometry.frames import joined, parts_of, rotate
from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.sky.geometry.tiling import Tiling, tile_sphere
from psnakes_dist.sky.maps.healpix_rings import pixels_in_square
from psnakes_dist.sky.maps.pixels import Header, Pixels, SkyMap

if TYPE_CHECKING:
    from astropy.io import fits

BATCH = 1 << 20  # pixels handled at once, to keep memory flat
SECOND_MOMENT = 0.088604635  # of a pixel along one axis, over its area; a square has 1/12


@dataclass(frozen=True)
class HealpixMap:
    """A `SkyMap`. `numbers` lists the pixels of an explicit file; others run on from `first`."""

    column: Column
    header: Header
    frame: str
    to_icrs: np.ndarray
    nside: int
    nested: bool
    numbers: Column | None = None
    first: int = 0
    equinox: float | None = None  # if it is not 2000

    @property
    def pixel_area(self) -> float:
        return math.pi / (3 * self.nside**2)

    @property
    def spacing(self) -> float:
        return math.sqrt(self.pixel_area)

    @property
    def description(self) -> str:
        order = "NESTED" if self.nested else "RING"
        part = "" if self._whole_sky else f", {len(self.column):,} pixels"
        return f"HEALPix NSIDE {self.nside} {order}{part}"

    @property
    def _whole_sky(self) -> bool:
        return self.numbers is None and len(self.column) == 12 * self.nside**2

    def pixel_variance(self) -> float:
        return SECOND_MOMENT * self.pixel_area

    def width(self) -> float:
        return math.inf

    def tile(self, core: float) -> tuple[Tiling, np.ndarray]:
        tiling = tile_sphere(core, self.to_icrs)
        if self._whole_sky:
            return tiling, np.arange(len(tiling))
        owners = []
        for start in range(0, len(self.column), BATCH):
            numbers = self._numbers_at(np.arange(start, min(start + BATCH, len(self.column))))
            angles = hpgeom.pixel_to_angle(self.nside, numbers, nest=self.nested, degrees=False)
            owners.append(np.flatnonzero(np.bincount(tiling.owner_at(*angles))))
        return tiling, np.unique(np.concatenate(owners))

    def pixels_in(self, plane: Plane, half_width: float) -> Pixels:
        numbers, x, y = pixels_in_square(self.nside, plane.axes @ self.to_icrs, half_width)
        if self.nested:
            numbers = hpgeom.ring_to_nest(self.nside, numbers)
        index = self._index_of(numbers)
        if not self._whole_sky:
            index, x, y = index[index >= 0], x[index >= 0], y[index >= 0]
        return Pixels(index, x, y, np.full(len(index), self.pixel_area))

    def above(self, vector: np.ndarray) -> np.ndarray:
        return self.to_icrs[:, 2]

    def index_at(self, vectors: np.ndarray) -> np.ndarray:
        own = parts_of(rotate(self.to_icrs.T, np.nan_to_num(vectors, nan=1.0)))
        index = self._index_of(hpgeom.vector_to_pixel(self.nside, *own, nest=self.nested))
        return np.where(np.isnan(vectors[..., 0]), -1, index)

    def directions_at(self, index: np.ndarray) -> np.ndarray:
        own = joined(*hpgeom.pixel_to_vector(self.nside, self._numbers_at(index), nest=self.nested))
        return rotate(self.to_icrs, own)

    def areas_at(self, index: np.ndarray) -> np.ndarray:
        return np.full(len(index), self.pixel_area)

    def same_pixels(self, other: SkyMap) -> bool:
        if not (isinstance(other, HealpixMap) and np.array_equal(self.to_icrs, other.to_icrs)):
            return False
        layouts = {(m.nside, m.nested, m.numbers, m.first, len(m.column)) for m in (self, other)}
        return len(layouts) == 1

    def headers_like(self, unit: str) -> "list[fits.Header]":
        from astropy.io import fits

        count, columns = len(self.column), [fits.Column("SIGNAL", "E", unit or None)]
        if not self._whole_sky:
            columns.insert(0, fits.Column("PIXEL", "K"))
        header = fits.BinTableHDU.from_columns(columns).header
        header.update(NAXIS2=count, PIXTYPE="HEALPIX", NSIDE=self.nside)
        header["ORDERING"] = "NESTED" if self.nested else "RING"
        header["COORDSYS"] = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}[self.frame]
        if self.equinox is not None:
            header["EQUINOX"] = self.equinox
        header["INDXSCHM"] = "IMPLICIT" if self._whole_sky else "EXPLICIT"
        header["OBJECT"] = "FULLSKY" if self._whole_sky else "PARTIAL"
        return [fits.PrimaryHDU().header, header]

    def records_like(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self._whole_sky:
            return values.astype(">f4")
        return np.rec.fromarrays([self._numbers_at(index), values], dtype=np.dtype(">i8, >f4"))

    def _numbers_at(self, index: np.ndarray) -> np.ndarray:
        return index + self.first if self.numbers is None else self.numbers.read(index).astype(int)

    def _index_of(self, numbers: np.ndarray) -> np.ndarray:
        if self._whole_sky:
            return numbers
        if self.numbers is None:
            index = numbers - self.first
            return np.where((index >= 0) & (index < len(self.column)), index, -1)
        runs = runs_of(self.numbers, self.nside, version_of(self.numbers.path))
        run = np.searchsorted(runs.firsts, numbers, side="right") - 1
        along = numbers - runs.firsts[run]
        listed = (along >= 0) & (along < runs.lengths[run])
        return np.where(listed, runs.order[(runs.starts[run] + along) * listed], -1)


class Runs(NamedTuple):
    """An explicit file's pixel numbers, in runs that count on by 1. Few are quick to search."""

    firsts: np.ndarray
    lengths: np.ndarray
    starts: np.ndarray  # in `order`
    order: np.ndarray  # the place in the file of each pixel, by rising number


@lru_cache(maxsize=8)
def runs_of(column: Column, nside: int, _version: FileVersion) -> Runs:
    """The pixel numbers that a partial map lists, as runs of consecutive ones."""
    numbers = column.raw().astype(np.int64) + int(column.zero)
    order = np.argsort(numbers, kind="stable")
    listed = numbers[order]
    if listed[0] < 0 or listed[-1] >= 12 * nside**2 or (np.diff(listed) == 0).any():
        raise InputError(
            f"{column.path} lists pixels twice, or pixels that NSIDE {nside} does not have. "
            "Check its header, or write the map again."
        )
    starts = np.flatnonzero(np.diff(listed, prepend=-2) > 1)
    return Runs(listed[starts], np.diff(starts, append=len(listed)), starts, order)
