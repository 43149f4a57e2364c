"""Patches in an image's own plane, where a beam that is fixed on its grid is the same all over."""

import math
from dataclasses import dataclass

import numpy as np

from psnakes_dist.sky.geometry.frames import local_axes, separation, to_angles
from psnakes_dist.sky.geometry.pixel_grid import PixelGrid
from psnakes_dist.sky.geometry.projection import Plane

MESH = 24  # points on a side, that a core's area and extent are measured on
FAR = 8.0  # radians; where a direction is put that the projection does not reach
LARGEST_STRETCH = 30.0  # of an area; it has no bound on the horizon of a SIN image


@dataclass(frozen=True)
class GridPlane(Plane):
    """The flat coordinates of a grid, about `origin`. `axes` are at a place on the sky near it."""

    grid: PixelGrid
    origin: tuple[float, float]

    def project(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.grid.flat(*self.grid.places(vectors))
        return np.nan_to_num(x - self.origin[0], nan=FAR), np.nan_to_num(
            y - self.origin[1], nan=FAR
        )

    def deproject(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """NaN off the sky."""
        return self.grid.directions(*self.grid.unflat(x + self.origin[0], y + self.origin[1]))

    def stretch(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        (a, b), (c, d) = np.moveaxis(self.jacobian(x, y), (-2, -1), (0, 1))
        return np.minimum(np.nan_to_num(np.abs(a * d - b * c)), LARGEST_STRETCH)

    def bearing(self, pole: np.ndarray) -> float:
        towards = self.axes[:2].T @ (self.axes[:2] @ pole)
        step = 1e-6 * towards / max(float(np.linalg.norm(towards)), 1e-300)
        return math.atan2(
            *np.diff(self.project(np.array([self.axes[2], self.axes[2] + step])))[:, 0]
        )


@dataclass(frozen=True)
class GridTiling:
    """Equal cores, row by row, over the box from `low` to `high` in a grid's flat coordinates."""

    grid: PixelGrid
    low: tuple[float, float]
    high: tuple[float, float]
    counts: tuple[int, int]  # along x and y

    def __len__(self) -> int:
        return self.counts[0] * self.counts[1]

    def owner(self, vectors: np.ndarray) -> np.ndarray:
        """The tile whose core holds each direction, or −1."""
        flat = np.stack(self.grid.flat(*self.grid.places(vectors)), axis=-1)
        cell = np.floor((np.nan_to_num(flat, nan=FAR) - self.low) / self._sides)
        inside = ((cell >= 0) & (cell < self.counts)).all(axis=-1)
        return np.where(inside, cell[..., 1] * self.counts[0] + cell[..., 0], -1).astype(int)

    def holds(self, tile: int, vectors: np.ndarray) -> np.ndarray:
        return self.owner(vectors) == tile

    def plane(self, tile: int) -> GridPlane:
        """Without a direction in its `axes` if the whole core is off the sky."""
        row, column = divmod(int(tile), self.counts[0])
        origin = self.low + self._sides * (column + 0.5, row + 0.5)
        plane = GridPlane(np.eye(3), self.grid, (float(origin[0]), float(origin[1])))
        centre = plane.deproject(np.zeros(1), np.zeros(1))
        if np.isnan(centre).any():
            x, y = self._mesh
            centre = plane.deproject(x, y)[np.argsort(np.hypot(x, y), kind="stable")]
        nearest = centre[np.argmax(np.isfinite(centre[:, 0]))]
        return GridPlane(local_axes(*to_angles(nearest)), self.grid, plane.origin)

    def axes(self, tiles: np.ndarray) -> np.ndarray:
        return np.array([self.plane(tile).axes for tile in tiles])

    def area(self, tile: int) -> float:
        """Of the core on the sky, in steradians."""
        return float(self.plane(tile).stretch(*self._mesh).mean() * self._sides.prod())

    def reach(self, tile: int) -> float:
        """The angle from the tile's centre to the far end of its core."""
        plane = self.plane(tile)
        return float(np.nanmax(separation(plane.deproject(*self._mesh), plane.axes[2])))

    @property
    def _sides(self) -> np.ndarray:
        return np.subtract(self.high, self.low) / self.counts

    @property
    def _mesh(self) -> tuple[np.ndarray, np.ndarray]:
        x, y = np.meshgrid(*np.outer(self._sides, (np.arange(MESH) + 0.5) / MESH - 0.5))
        return x.ravel(), y.ravel()


def flat_box(grid: PixelGrid) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest flat (x, y) of the image."""
    rows, columns = grid.shape
    corners = np.array(grid.flat(*np.meshgrid([-0.5, columns - 0.5], [-0.5, rows - 0.5])))
    return corners.min(axis=(1, 2)), corners.max(axis=(1, 2))


def tile_grid(core: float, grid: PixelGrid) -> tuple[GridTiling, np.ndarray]:
    """The fewest cores of side `core` or less, and those of them that reach the sky."""
    low, high = flat_box(grid)
    across, up = np.ceil((high - low) / core).astype(int).tolist()
    tiling = GridTiling(grid, tuple(low.tolist()), tuple(high.tolist()), (across, up))
    tiles = np.arange(len(tiling))
    return tiling, tiles[np.isfinite(tiling.axes(tiles)).all(axis=(1, 2))]
