"""Maps that are images with a celestial WCS."""

import math
import threading
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.sky.fits_file import Column, create_fits
from psnakes_dist.sky.frames import rotate, separation, to_angles, to_vectors
from psnakes_dist.sky.pixels import Header, Pixels, SkyMap
from psnakes_dist.sky.projection import Plane
from psnakes_dist.sky.tiling import Tiling, tile_field, tile_sphere

if TYPE_CHECKING:
    from astropy.wcs import WCS

WIDEST_FIELD = math.radians(35)  # radius; a wider image is tiled like the whole sphere
_wcslib = threading.Lock()  # one WCS object must not be used by two threads


@lru_cache(maxsize=32)
def _parse(cards: str) -> "WCS":
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return WCS(Header.fromstring(cards))


@dataclass(frozen=True)
class WcsImage:
    """A `SkyMap`. It is searched through blocks of pixels, so no projection is a special case."""

    column: Column
    header: Header
    frame: str
    to_icrs: np.ndarray
    cards: str  # the two-axis WCS
    shape: tuple[int, int]

    @property
    def pixel_area(self) -> float:
        return self._pixel_shape[0]

    @property
    def spacing(self) -> float:
        return self._pixel_shape[1]

    @property
    def description(self) -> str:
        projection = _parse(self.cards).wcs.ctype[0][5:8]
        return f"{self.shape[1]} × {self.shape[0]} image, {projection} projection"

    def pixel_variance(self) -> float:
        return self._pixel_shape[2]

    def width(self) -> float:
        plane, outline = self._field()
        return math.inf if plane is None else 2 * float(np.abs(plane.project(outline)).max())

    def tile(self, core: float) -> tuple[Tiling, np.ndarray]:
        plane, outline = self._field()
        if plane is not None:
            tiling = tile_field(core, plane, outline)
            return tiling, np.arange(len(tiling))
        tiling = tile_sphere(core, self.to_icrs)
        return tiling, np.unique(tiling.owner(outline))

    def pixels_in(self, plane: Plane, half_width: float) -> Pixels:
        block, (rows, columns) = self._block, self.shape
        x, y = plane.project(self._corners)
        near = np.maximum(np.abs(x), np.abs(y)) <= half_width + 1.5 * block * self.spacing
        touched = near[:-1, :-1] | near[1:, :-1] | near[:-1, 1:] | near[1:, 1:]
        top, left = (place[:, None, None] * block for place in np.nonzero(touched))
        row, column = np.broadcast_arrays(top + np.arange(block)[:, None], left + np.arange(block))
        x, y = plane.project(self.directions(column, row))
        area = _areas(x, y, self.pixel_area)
        kept = (np.maximum(np.abs(x), np.abs(y)) <= half_width) & (row < rows) & (column < columns)
        return Pixels((row * columns + column)[kept], x[kept], y[kept], area[kept])

    def above(self, vector: np.ndarray) -> np.ndarray:
        column, row = self._places(vector[None])
        higher = self.directions(column, row + 1)[0]
        return higher if np.isfinite(higher).all() else self.to_icrs[:, 2]

    def index_at(self, vectors: np.ndarray) -> np.ndarray:
        column, row = np.rint(self._places(vectors))
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1).astype(int)

    def same_pixels(self, other: SkyMap) -> bool:
        return isinstance(other, WcsImage) and (self.cards, self.shape) == (
            other.cards,
            other.shape,
        )

    def create_like(self, path: Path, unit: str) -> Column:
        from astropy.io import fits

        header = fits.PrimaryHDU(np.zeros((1, 1), np.float32)).header
        header.update(NAXIS1=self.shape[1], NAXIS2=self.shape[0], BUNIT=unit)
        header.extend(fits.Header.fromstring(self.cards))
        count = self.shape[0] * self.shape[1]
        return Column(path, create_fits(path, [header], 4 * count), ">f4", count, 1, 4)

    def directions(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Where pixels point; NaN for those off the sky."""
        if not np.size(column):
            return np.zeros((*np.shape(column), 3))
        with _wcslib:
            wcs = _parse(self.cards)
            world = np.radians(wcs.all_pix2world(column, row, 0))
        return rotate(self.to_icrs, to_vectors(world[wcs.wcs.lng], world[wcs.wcs.lat]))

    def _places(self, vectors: np.ndarray) -> np.ndarray:
        """The column and the row in each direction, with their fractions."""
        angles = np.degrees(to_angles(rotate(self.to_icrs.T, vectors)))
        with _wcslib:
            wcs = _parse(self.cards)
            return np.array(wcs.all_world2pix(*angles[:: 1 - 2 * wcs.wcs.lng], 0, quiet=True))

    @property
    def _block(self) -> int:
        return int(np.clip(math.sqrt(self.shape[0] * self.shape[1]) / 200, 8, 64))

    @cached_property
    def _corners(self) -> np.ndarray:
        """The directions of the blocks' corners, pulled inside the image."""
        rows, columns = (
            np.minimum(np.arange(0, n + self._block, self._block), n - 1) for n in self.shape
        )
        return self.directions(*np.meshgrid(columns, rows))

    @cached_property
    def _pixel_shape(self) -> tuple[float, float, float]:
        """The typical area, the widest spacing and the second moment, on the sky."""
        column, row = np.meshgrid(*(np.linspace(0, n - 2, 31) for n in self.shape[::-1]))
        here = self.directions(column, row)
        across, up = (
            self.directions(column + 1, row) - here,
            self.directions(column, row + 1) - here,
        )
        area = np.linalg.norm(np.cross(across, up), axis=-1)
        good = area > 0
        if not good.any():
            raise InputError(f"The WCS of {self.column.path} puts no pixel on the sky. Check it.")
        sides = np.linalg.norm([across, up, across + up, across - up], axis=-1)[:, good]
        spacing = np.quantile(area[good] / sides.min(axis=0), 0.95)
        moment = np.median(sides[0] ** 2 + sides[1] ** 2) / 24
        return float(np.median(area[good])), float(spacing), float(moment)

    def _field(self) -> tuple[Plane | None, np.ndarray]:
        """The plane along the image's axes, if it is a small field, and points all over it."""
        rows, columns = self.shape
        rim = self.directions(
            *np.meshgrid(*(np.linspace(-0.5, n - 0.5, 33) for n in (columns, rows)))
        )
        points = np.concatenate([self._corners.reshape(-1, 3), rim.reshape(-1, 3)])
        points = points[np.isfinite(points[:, 0])]
        centre, above = self.directions(
            np.full(2, (columns - 1) / 2), (rows - 1) / 2 + np.arange(2)
        )
        if not separation(points, centre).max() < WIDEST_FIELD:
            return None, points
        x_axis = np.cross(above - centre, centre)
        x_axis /= np.linalg.norm(x_axis)
        return Plane(np.array([x_axis, np.cross(centre, x_axis), centre])), points


def _areas(x: np.ndarray, y: np.ndarray, typical: float) -> np.ndarray:
    """The areas of blocks of pixels from their positions; `typical` on the rim of the sky."""
    if not x.size:
        return x
    (x_up, x_across), (y_up, y_across) = np.gradient(x, axis=(1, 2)), np.gradient(y, axis=(1, 2))
    area = np.abs(x_across * y_up - x_up * y_across)
    return np.where(np.isfinite(area), area, typical)
