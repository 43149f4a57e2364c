"""Near-square cores in rings of latitude, which cover the sphere or a field exactly once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psnakes_dist.sky.geometry.frames import (
    local_axes,
    parts_of,
    rotate,
    separation,
    to_angles,
    to_vectors,
)
from psnakes_dist.sky.geometry.projection import Plane

# A parallel sags in a plane, by tan(latitude) · width² / 8. Rings are tried that leave so many
# times that much room: a slightly lower ring may allow much wider cores.
SAGS = (0.6, 0.8, 1.0)


@dataclass(frozen=True)
class Tiling:
    """Ring i spans the latitudes edges[i] to edges[i + 1], and has counts[i] equal cores."""

    to_icrs: np.ndarray
    edges: np.ndarray
    counts: np.ndarray
    centres: np.ndarray  # the latitude of each ring's planes
    span: float = 2 * math.pi  # of longitude, centred on π

    @cached_property
    def _first(self) -> np.ndarray:
        return np.r_[0, np.cumsum(self.counts)]

    def __len__(self) -> int:
        return int(self._first[-1])

    def owner(self, vectors: np.ndarray) -> np.ndarray:
        """The tile whose core holds each ICRS direction, or −1 outside a field."""
        return self.owner_at(*to_angles(rotate(self.to_icrs.T, vectors)))

    def owner_at(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """The same, at angles in the tiling's own frame."""
        ring = np.searchsorted(self.edges[1:-1], lat, side="right")
        along = (lon - math.pi) / self.span + 0.5
        column = np.minimum((along * self.counts[ring]).astype(int), self.counts[ring] - 1)
        inside = (lat >= self.edges[0]) & (lat <= self.edges[-1]) & (along >= 0) & (along <= 1)
        return np.where(inside, self._first[ring] + column, -1)

    def holds(self, tile: int, vectors: np.ndarray) -> np.ndarray:
        """Whether `tile` is their owner, but for rounding. It takes no angle of any."""
        (west, east, south, north), axes = self.bounds(tile), self.to_icrs.T
        inwards = np.array([[-math.sin(west), math.cos(west)], [math.sin(east), -math.cos(east)]])
        from_west, from_east, z = parts_of(
            rotate(np.vstack([inwards @ axes[:2], axes[2]]), vectors)
        )
        sides = np.logical_and if east - west < math.pi else np.logical_or
        between = sides(from_west >= 0, from_east > 0) | (east - west >= 2 * math.pi)
        return between & (z >= math.sin(south)) & (z <= math.sin(north))

    def plane(self, tile: int) -> Plane:
        return Plane(self.axes(np.array([tile]))[0])

    def axes(self, tiles: np.ndarray) -> np.ndarray:
        """The axes of each tile's plane."""
        ring = np.searchsorted(self._first, tiles, side="right") - 1
        lon = math.pi + self.span * ((tiles - self._first[ring] + 0.5) / self.counts[ring] - 0.5)
        return rotate(self.to_icrs, local_axes(lon, self.centres[ring])).copy()

    def bounds(self, tile: int) -> tuple[float, float, float, float]:
        """The core's lowest and highest longitude and latitude, in the tiling's own frame."""
        ring = self._ring(tile)
        width = self.span / self.counts[ring]
        west = math.pi - self.span / 2 + (tile - self._first[ring]) * width
        return west, west + width, self.edges[ring], self.edges[ring + 1]

    def area(self, tile: int) -> float:
        """Of the core, in steradians."""
        west, east, south, north = self.bounds(tile)
        return (east - west) * (math.sin(north) - math.sin(south))

    def reach(self, tile: int) -> float:
        """The angle from the tile's centre to the far end of its core."""
        west, east, south, north = self.bounds(tile)
        corners = rotate(
            self.to_icrs, to_vectors(np.array([[west], [east]]), np.array([south, north]))
        )
        return float(separation(corners, self.plane(tile).axes[2]).max())

    def _ring(self, tile: int) -> int:
        return int(np.searchsorted(self._first, tile, side="right")) - 1


def tile_sphere(core: float, to_icrs: np.ndarray) -> Tiling:
    """The fewest cores that each fit a square of side `core` radians in their own plane."""
    trials = (_ring_edges(core, sag) for sag in SAGS)
    edges, counts, centres = _best_rings(trials, core, 2 * math.pi)
    pole = math.pi / 2
    return Tiling(
        to_icrs, np.r_[-pole, edges, pole], np.r_[1, counts, 1], np.r_[-pole, centres, pole]
    )


def tile_field(core: float, plane: Plane, outline: np.ndarray) -> Tiling:
    """Cores along the axes of `plane`, over the box that holds the ICRS directions `outline`."""
    x_axis, y_axis, centre = plane.axes
    to_icrs = np.column_stack([-centre, -x_axis, y_axis])
    lon, lat = to_angles(rotate(to_icrs.T, outline))
    span, height = 2 * np.abs(lon - math.pi).max(), 2 * np.abs(lat).max()
    counts = {math.ceil(height / core * (1 + room * core)) for room in (1 / 16, 1 / 4)}  # for a sag
    trials = (np.linspace(-height / 2, height / 2, count + 1) for count in sorted(counts))
    return Tiling(to_icrs, *_best_rings(trials, core, span), span=float(span))


def _ring_edges(core: float, sag: float) -> np.ndarray:
    """Between the polar caps. A ring lies along the equator, where a Galactic map is most crowded:
    a seam there would have the whole plane fitted twice."""
    rim, tallest = math.pi / 2 - core / 2, core * (0.998 - core**2 / 24)
    edges = [min(tallest / 2, rim)]
    while (last := edges[-1]) < rim:
        height = tallest * (1 - sag * core * math.tan(min(last + core / 2, rim)) / 8)
        # The last two share what is left, or one might be a sliver.
        left = rim - last
        edges.append(rim if left <= height else last + min(height, left / 2))
    return np.r_[-np.array(edges[::-1]), edges]


def _best_rings(
    trials: Iterable[np.ndarray], core: float, span: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of these lists of edges, the one that needs the fewest cores, with its `_divide_rings`."""
    options = ((edges, *_divide_rings(edges, core, span)) for edges in trials)
    return min(options, key=lambda option: option[1].sum())


def _divide_rings(edges: np.ndarray, core: float, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The least number of cores that fit in each ring, and the latitude to centre them on."""
    too_few = np.zeros(len(edges) - 1, int)
    enough = np.full(len(edges) - 1, math.ceil(64 * span / core))
    while (enough - too_few > 1).any():
        trial = (too_few + enough + 1) // 2
        fits = (_extent(edges, span / trial)[0] <= core / 2) & (span / trial < math.pi)
        too_few, enough = np.where(fits, too_few, trial), np.where(fits, trial, enough)
    return enough, _extent(edges, span / enough)[1]


def _extent(edges: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far a core reaches along either axis of its plane, and that plane's latitude."""
    lat = (edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, 9))[:, :, None]
    lon = (width[:, None] * np.array([0, 0.5]))[:, None, :]
    centre = (edges[:-1] + edges[1:]) / 2
    for centring in (True, False):
        at = centre[:, None, None]
        stretch = np.sqrt(
            2 / (2 + np.cos(lat - at) - 1 - np.cos(at) * np.cos(lat) * (1 - np.cos(lon)))
        )
        x = stretch * np.cos(lat) * np.sin(lon)
        y = stretch * (np.sin(lat - at) + np.sin(at) * np.cos(lat) * (1 - np.cos(lon)))
        if centring:
            centre = centre + (y.max(axis=(1, 2)) + y.min(axis=(1, 2))) / 2
    return np.maximum(np.abs(x), np.abs(y)).max(axis=(1, 2)) * (1 + 1e-3), centre
