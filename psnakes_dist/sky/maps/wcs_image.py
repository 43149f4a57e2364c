"""Maps that are images with a celestial WCS."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.fits_file import Column
from psnakes_dist.sky.geometry.frames import separation
from psnakes_dist.sky.geometry.grid_tiling import GridPlane, GridTiling, flat_box, tile_grid
from psnakes_dist.sky.geometry.pixel_grid import PixelGrid
from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.sky.geometry.tiling import Tiling, tile_field, tile_sphere
from psnakes_dist.sky.maps.pixels import Header, Pixels, SkyMap
from psnakes_dist.sky.maps.wcs_cells import pixels_of_cells

if TYPE_CHECKING:
    from astropy.io import fits

CELL = 32  # pixels, between which positions are interpolated; more is quicker, while it is exact
TOUCHED = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]  # blocks, back from a corner
WIDEST_FIELD = math.radians(35)  # radius; a wider image is tiled like the whole sphere


@dataclass(frozen=True)
class WcsImage:
    """A `SkyMap`. It is searched through blocks of pixels, so no projection is a special case."""

    column: Column
    header: Header
    frame: str
    grid: PixelGrid
    flat: bool = False  # whether sizes are measured in the grid's own plane, and not on the sky

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.shape

    @property
    def to_icrs(self) -> np.ndarray:
        return self.grid.system.to_icrs

    @property
    def pixel_area(self) -> float:
        return self._pixel_shape[0]

    @property
    def spacing(self) -> float:
        return self._pixel_shape[1]

    @property
    def description(self) -> str:
        return f"{self.shape[1]} × {self.shape[0]} image, {self.grid.projection} projection"

    def pixel_variance(self) -> float:
        return self._pixel_shape[2]

    def width(self) -> float:
        if self.flat:
            return float(np.ptp(flat_box(self.grid), axis=0).max())
        plane, outline = self._field()
        return math.inf if plane is None else 2 * float(np.abs(plane.project(outline)).max())

    def tile(self, core: float) -> tuple[Tiling | GridTiling, np.ndarray]:
        if self.flat:
            return tile_grid(core, self.grid)
        plane, outline = self._field()
        if plane is not None:
            tiling = tile_field(core, plane, outline)
            return tiling, np.arange(len(tiling))
        tiling = tile_sphere(core, self.to_icrs)
        return tiling, np.unique(tiling.owner(outline))

    def pixels_in(self, plane: Plane, half_width: float) -> Pixels:
        block, columns = self._block, self.shape[1]
        side, reach = block * max(round(CELL / block), 1), half_width + 1.5 * block * self.spacing
        top, left = self._blocks_within(plane, reach) * block // side
        corners = np.column_stack(np.divmod(np.unique(top * columns + left), columns)) * side
        locate = partial(self._in_plane, plane)
        found = pixels_of_cells(locate, corners, side, self.shape, half_width, self.pixel_area)
        if not self._overlaps_itself:
            return Pixels(*found)
        kept = ~self.grid.is_repeat(found[0] % columns, found[0] // columns)
        return Pixels(*(values[kept] for values in found))

    def distortion(self, plane: Plane) -> np.ndarray:
        """d(the plane's x, y) / d(the grid's flat x, y), at the plane's centre."""
        if self._is_own(plane):
            return np.eye(2)
        centre = self.grid.flat(*self.grid.places(plane.axes[2:]))
        x, y = np.array(centre) + self.spacing * np.array([[0, 1, 0], [0, 0, 1]])
        moved = np.array(plane.project(self.grid.directions(*self.grid.unflat(x, y))))
        matrix = (moved[:, 1:] - moved[:, :1]) / self.spacing
        # Off the sky the image has no data, and any beam will do.
        return matrix if np.isfinite(matrix).all() and np.linalg.det(matrix) > 1e-3 else np.eye(2)

    def above(self, vector: np.ndarray) -> np.ndarray:
        column, row = self.grid.places(vector[None])
        higher = self.grid.directions(column, row + 1)[0]
        return higher if np.isfinite(higher).all() else self.to_icrs[:, 2]

    def index_at(self, vectors: np.ndarray) -> np.ndarray:
        column, row = np.rint(self.grid.places(vectors))
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        return np.where(inside, row * self.shape[1] + column, -1).astype(int)

    def directions_at(self, index: np.ndarray) -> np.ndarray:
        row, column = np.divmod(index, self.shape[1])
        return self.grid.directions(column, row)

    def areas_at(self, index: np.ndarray) -> np.ndarray:
        row, column = np.divmod(index, self.shape[1])
        _, across, up = self._sides(column, row, 0.1)
        area = np.nan_to_num(np.linalg.norm(np.cross(across, up), axis=-1), nan=self.pixel_area)
        return area * ~self.grid.is_repeat(column, row)

    def same_pixels(self, other: SkyMap) -> bool:
        return isinstance(other, WcsImage) and self.grid.is_like(other.grid)

    def headers_like(self, unit: str) -> "list[fits.Header]":
        from astropy.io import fits

        header = fits.PrimaryHDU(np.zeros((1, 1), np.float32)).header
        header.update(NAXIS1=self.shape[1], NAXIS2=self.shape[0], BUNIT=unit)
        header.extend(fits.Header.fromstring(self.grid.cards))
        if beam := self.header.beam:
            header.update(BMAJ=beam.major, BMIN=beam.minor)
            header.update({} if math.isnan(beam.angle) else {"BPA": beam.angle})
        return [header]

    def records_like(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values.astype(">f4")

    def _blocks_within(self, plane: Plane, reach: float) -> np.ndarray:
        """(row or column, block) of those with a corner in a square. Each may come four times."""
        (column, row), vectors = self._corner_places, self._corners
        # The cosine of the angle to the square's corners, in the equal-area plane.
        near = vectors.reshape(-1, 3) @ plane.axes[2] > 1 - 1.01 * reach**2
        at = np.divmod(np.flatnonzero(near | self._is_own(plane)), row.shape[1])
        x, y = self._in_plane(plane, column[at], row[at], vectors[at])
        corners = np.array(at)[:, None, np.maximum(np.abs(x), np.abs(y)) <= reach]
        return (corners - TOUCHED).reshape(2, -1).clip(0, np.array(row.shape)[:, None] - 2)

    def _is_own(self, plane: Plane) -> TypeGuard[GridPlane]:
        return isinstance(plane, GridPlane) and plane.grid.is_like(self.grid)

    def _in_plane(
        self, plane: Plane, column: np.ndarray, row: np.ndarray, vectors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`vectors` are the pixels' directions, if they are known."""
        if not self._is_own(plane):
            return plane.project(self.grid.directions(column, row) if vectors is None else vectors)
        x, y = self.grid.flat(column, row)
        if np.isnan(self._corners).any():
            x[np.isnan(self.grid.directions(column, row)[..., 0])] = np.nan
        return x - plane.origin[0], y - plane.origin[1]

    @property
    def _block(self) -> int:
        return int(np.clip(math.sqrt(self.shape[0] * self.shape[1]) / 200, 8, 64))

    @cached_property
    def _overlaps_itself(self) -> bool:
        rows, columns = self.shape
        return bool(self.grid.is_repeat(*np.meshgrid([0, columns - 1], [0, rows - 1])).any())

    @cached_property
    def _corner_places(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns and rows of the blocks' corners, pulled inside the image."""
        rows, columns = (
            np.minimum(np.arange(0, n + self._block, self._block), n - 1) for n in self.shape
        )
        column, row = np.meshgrid(columns, rows)
        return column, row

    @cached_property
    def _corners(self) -> np.ndarray:
        return np.ascontiguousarray(self.grid.directions(*self._corner_places))

    def _sides(self, column: np.ndarray, row: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        """Pixels' directions, and their two sides on the sky, measured over `step` pixels."""
        here = self.grid.directions(column, row)
        across, up = (self.grid.directions(column + dx, row + dy) for dx, dy in step * np.eye(2))
        return here, (across - here) / step, (up - here) / step

    @cached_property
    def _pixel_shape(self) -> tuple[float, float, float]:
        """The typical area, the widest spacing and the second moment."""
        column, row = np.meshgrid(*(np.linspace(0, n - 2, 31) for n in self.shape[::-1]))
        _, across, up = self._sides(column, row, 1.0)
        if np.isnan(across + up).any(axis=-1).all():
            raise InputError(f"The WCS of {self.column.path} puts no pixel on the sky. Check it.")
        if self.flat:
            across, up = np.c_[self.grid.to_flat.T, np.zeros(2)][:, None]
        area = np.linalg.norm(np.cross(across, up), axis=-1)
        good = area > 0
        sides = np.linalg.norm([across, up, across + up, across - up], axis=-1)[:, good]
        spacing = np.quantile(area[good] / sides.min(axis=0), 0.95)
        moment = np.median(sides[0] ** 2 + sides[1] ** 2) / 24
        return float(np.median(area[good])), float(spacing), float(moment)

    def _field(self) -> tuple[Plane | None, np.ndarray]:
        """The plane along the image's axes, if it is a small field, and points all over it."""
        rows, columns = self.shape
        rim = self.grid.directions(
            *np.meshgrid(*(np.linspace(-0.5, n - 0.5, 33) for n in (columns, rows)))
        )
        points = np.concatenate([self._corners.reshape(-1, 3), rim.reshape(-1, 3)])
        points = points[np.isfinite(points[:, 0])]
        centre, above = self.grid.directions(
            np.full(2, (columns - 1) / 2), (rows - 1) / 2 + np.arange(2)
        )
        if not separation(points, centre).max() < WIDEST_FIELD:
            return None, points
        x_axis = np.cross(above - centre, centre)
        x_axis /= np.linalg.norm(x_axis)
        return Plane(np.array([x_axis, np.cross(centre, x_axis), centre])), points
