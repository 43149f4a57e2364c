"""The patches' thumbnails, laid into one picture of the sky."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels.grouping import indices_by_value
from psnakes_dist.plan.layout import Layout
from psnakes_dist.report.canvas import HIGHEST, LOWEST, NO_DATA, TABULATED, Blocks, Canvas, draw
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.store.results import THUMBNAIL, Cells

MOST_PIXELS = 4_000_000
# The pixels on a side of a block: more is quicker, and blurs where a projection bends sharply. And
# the blocks across a core, so that none falls between their corners.
BLOCK, FEWEST_BLOCKS = 4, 2.5
FEWEST_STEPS = 16  # bytes to a step of 1 in asinh; more than that is noise, and does not compress

Thumbnails = dict[int, np.ndarray]  # by patch: (THUMBNAIL, y, x)


@dataclass(frozen=True)
class Hammer:
    """Hammer's equal-area projection about `axes`, which are east, north and the centre.

    It is Lambert's projection of half the longitude, drawn twice as wide. projection.js has it too.
    """

    axes: np.ndarray

    def project(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lon, lat = frames.to_angles(frames.rotate(self.axes[[2, 0, 1]], vectors))
        half = ((lon + np.pi) % (2 * np.pi) - np.pi) / 2
        stretch = np.sqrt(2 / (1 + np.cos(lat) * np.cos(half)))
        return 2 * stretch * np.cos(lat) * np.sin(half), stretch * np.sin(lat)

    def deproject(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Just beyond the rim, the sky goes on from its other side."""
        squared = np.minimum(x * x / 4 + y * y, 4)
        shrink = np.sqrt(1 - squared / 4)
        east, out = x / 2 * shrink, 1 - squared / 2
        ring = np.sqrt(east * east + out * out) + 1e-300
        local = frames.joined(2 * east * out / ring, y * shrink, (out * out - east * east) / ring)
        return frames.rotate(self.axes.T, local)


class Stretch(NamedTuple):
    """Bytes that are even in asinh((value − middle) / scale), from `low` to `high` in that."""

    middle: float
    scale: float
    low: float
    step: float

    @classmethod
    def of(cls, values: Sequence[np.ndarray]) -> "Stretch":
        """Of each patch's values, which are gone through without a copy of them all."""
        stride = 1 + sum(own.size for own in values) // 20_000 | 1
        samples, ends = [np.zeros(0)], list[float]()
        for number, patch in enumerate(values):
            if len(known := patch[np.isfinite(patch)]):
                samples.append(known[number % min(stride, len(known)) :: stride].astype(float))
                ends += [float(known.min()), float(known.max())]
        if not ends:
            return cls(0.0, 1.0, 0.0, 1.0)
        sample = np.concatenate(samples)
        lower, middle, upper = np.quantile(sample, [0.16, 0.5, 0.84])
        scale = float(upper - lower) or float(np.ptp(ends)) or abs(float(middle)) or 1.0
        low, high = np.arcsinh((np.array([min(ends), max(ends)]) - middle) / scale).tolist()
        return cls(
            float(middle), scale, low, max((high - low) / (HIGHEST - LOWEST), 0.5 / FEWEST_STEPS)
        )

    def table(self) -> np.ndarray:
        """The byte of each of the TABULATED offsets from the middle."""
        with np.errstate(invalid="ignore"):  # some are NaN
            steps = (np.arcsinh(TABULATED.astype(float) / self.scale) - self.low) / self.step
        steps = np.clip(steps + (LOWEST + 0.5), LOWEST, HIGHEST)
        return np.nan_to_num(steps, nan=NO_DATA).astype(np.uint8)

    def levels(self) -> np.ndarray:
        """The value of each byte."""
        steps = np.arange(HIGHEST + 1) - LOWEST
        return self.middle + self.scale * np.sinh(self.low + self.step * steps)


class Mosaic(NamedTuple):
    projection: Hammer
    corner: tuple[float, float]  # the (x, y) of the first pixel; both rise from there
    pixel: float  # radians
    layers: np.ndarray  # (THUMBNAIL, y, x) bytes
    stretches: list[Stretch]  # of each layer; the residual shares the map's
    is_field: bool  # and not most of the sky


def mosaic_of(layout: Layout, thumbnails: Thumbnails, failed: Collection[int]) -> Mosaic:
    """The `failed` patches are marked in it."""
    cells, shown = Cells.of(layout), [*thumbnails, *failed] or [0]
    middle = layout.tiling.axes(layout.tiles[shown])[:, 2].mean(axis=0)
    is_field = bool(np.linalg.norm(middle) > 0.6)
    galactic = frames.to_icrs("galactic").T[[1, 2, 0]]
    projection = Hammer(Plane.facing(middle).axes if is_field else galactic)
    low, high = _bounds(projection, layout, shown)
    # Finer than the cells, so that a turned grid loses none of them.
    pixel = cells.step * layout.grid.pixel * (0.6 if cells.step == 1 else 0.8)
    pixel = max(pixel, math.sqrt(np.prod(high - low) / MOST_PIXELS))
    x, y = (np.arange(*ends, pixel) for ends in zip(low, high, strict=True))

    # The map's stretch spans the residual too, in which a hole may go deeper than the map does.
    stretches = [
        Stretch.of([own[layers] for own in thumbnails.values()])
        for layers in (slice(0, 3, 2), 1, 3)
    ]
    stretches.insert(2, stretches[0])
    block = int(
        np.clip(cells.side * cells.step * layout.grid.pixel / pixel / FEWEST_BLOCKS, 1, BLOCK)
    )
    mesh = (own[0] + np.arange(math.ceil(len(own) / block) + 1) * block * pixel for own in (x, y))
    across, up = mesh
    corners = np.array([projection.deproject(across, np.full(len(across), own)) for own in up])

    pictures = np.full((len(THUMBNAIL), len(y), len(x)), NO_DATA, np.uint8)
    nearest = np.where(x**2 / 4 < 2 + 6 * pixel - y[:, None] ** 2, *np.array([np.inf, 0], "f4"))
    middles, tables = zip(*((own.middle, own.table()) for own in stretches), strict=True)
    canvas = Canvas(pictures, nearest, np.array(middles), np.array(tables), block)
    blank = np.zeros((len(THUMBNAIL), cells.side, cells.side), np.float32)
    for patch, blocks in _placed_blocks(corners, layout, {*thumbnails, *failed}):
        draw(canvas, blocks, thumbnails.get(patch, blank), patch not in thumbnails, cells.step == 1)
    used = pictures.max(axis=0)
    rows, columns = _span(used.max(axis=1)), _span(used.max(axis=0))
    corner = float(x[columns.start]), float(y[rows.start])
    return Mosaic(projection, corner, pixel, pictures[:, rows, columns], stretches, is_field)


def _placed_blocks(
    mesh: np.ndarray, layout: Layout, patches: Collection[int]
) -> Iterator[tuple[int, Blocks]]:
    """`mesh` is the directions of the blocks' corners. Places between them are interpolated."""
    vectors, cells = mesh.reshape(-1, 3), Cells.of(layout)
    for patch, corners in _blocks(np.array([layout.owner(row) for row in mesh], np.int32)):
        if patch in patches:
            offsets = np.array(layout.plane(patch).project(vectors[corners]), np.float32)
            places = cells.index_of(layout.grid.to_pixels(offsets)).astype(np.float32)
            yield patch, Blocks(np.array(np.divmod(corners[:, 0], mesh.shape[1])), places)


def _blocks(owners: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each patch, and the (block, corner) flat indices of the blocks of which it owns a corner."""
    rows, columns = owners.shape
    firsts = np.arange(owners.size, dtype=np.int32).reshape(rows, columns)[:-1, :-1].ravel()
    corners = firsts[:, None] + np.array([0, 1, columns, columns + 1], np.int32)
    own = np.sort(owners.take(corners), axis=1)
    blocks, which = np.nonzero(np.diff(own, prepend=-1))
    for patch, part in indices_by_value(own[blocks, which]):
        yield patch, corners[blocks[part]]


def _bounds(projection: Hammer, layout: Layout, patches: list[int]) -> tuple[np.ndarray, ...]:
    half = layout.grid.half_width - (layout.border - 2) * layout.grid.pixel
    if len(patches) * half**2 > 1.5:  # half the sky
        return -np.sqrt([8, 2]), np.sqrt([8, 2])
    mesh = np.meshgrid(*[np.linspace(-half, half, 9)] * 2)
    vectors = np.array([layout.plane(patch).deproject(*mesh) for patch in patches])
    places = np.reshape(projection.project(vectors), (2, -1))
    # The mesh may stop a step short of a horizon, or of the projection's rim.
    return np.nanmin(places, axis=1) - half / 4, np.nanmax(places, axis=1) + half / 4


def _span(used: np.ndarray) -> slice:
    found = np.flatnonzero(used)
    return slice(found[0], found[-1] + 1) if len(found) else slice(0, 1)
