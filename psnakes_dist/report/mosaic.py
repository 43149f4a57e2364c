"""The patches' thumbnails, laid into one picture of the sky."""

import math
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.patch.interpolation import bicubic, bilinear
from psnakes_dist.plan.layout import Layout
from psnakes_dist.sky import frames
from psnakes_dist.sky.projection import Plane
from psnakes_dist.store.results import THUMBNAIL, Cells

MOST_PIXELS = 4_000_000
NO_DATA, FAILED, LOWEST, HIGHEST = 0, 1, 2, 255  # the bytes of a picture
SQUARE, THREADS = 320, 2  # the side of the pixels that a thread places at once
FEWEST_STEPS = 16  # bytes to a step of 1 in asinh; more than that is noise, and does not compress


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
        squared = x * x / 4 + y * y
        shrink = np.sqrt(1 - squared / 4)
        east, out = x / 2 * shrink, 1 - squared / 2
        ring = np.sqrt(east * east + out * out) + 1e-300
        local = np.array([2 * east * out / ring, y * shrink, (out * out - east * east) / ring])
        return (self.axes.T @ local).T


class Stretch(NamedTuple):
    """Bytes that are even in asinh((value − middle) / scale), from `low` to `high` in that."""

    middle: float
    scale: float
    low: float
    step: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Stretch":
        values = values[np.isfinite(values)]
        if not len(values):
            return cls(0.0, 1.0, 0.0, 1.0)
        lower, middle, upper = np.quantile(values[:: 1 + len(values) // 20_000], [0.16, 0.5, 0.84])
        scale = float(upper - lower) or float(np.ptp(values)) or abs(float(middle)) or 1.0
        low, high = np.arcsinh((np.array([values.min(), values.max()]) - middle) / scale).tolist()
        return cls(
            float(middle), scale, low, max((high - low) / (HIGHEST - LOWEST), 0.5 / FEWEST_STEPS)
        )

    def encode(self, values: np.ndarray) -> np.ndarray:
        scaled = (values - self.middle) / self.scale
        size = np.minimum(np.abs(scaled), 1e18)  # numpy's own arcsinh is five times as slow
        steps = (
            np.copysign(np.log(size + np.sqrt(size * size + 1)), scaled) - self.low
        ) / self.step
        steps = np.clip(steps + (LOWEST + 0.5), LOWEST, HIGHEST)
        return np.where(np.isnan(steps), NO_DATA, steps).astype(np.uint8)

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


def mosaic_of(
    layout: Layout, thumbnails: Mapping[int, np.ndarray], failed: Collection[int]
) -> Mosaic:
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

    stretches = [
        Stretch.of(np.concatenate([np.zeros(0), *(t[layer].ravel() for t in thumbnails.values())]))
        for layer in (0, 1, 3)
    ]
    stretches.insert(2, stretches[0])
    pictures = np.full((len(THUMBNAIL), len(y), len(x)), NO_DATA, np.uint8)

    def fill(top: int, left: int) -> None:
        rows, columns = slice(top, top + SQUARE), slice(left, left + SQUARE)
        here = np.broadcast_arrays(x[columns], y[rows, None])
        on_sky = x[columns] ** 2 / 4 + y[rows, None] ** 2 < 2 + 6 * pixel
        vectors = projection.deproject(*(axis[on_sky] for axis in here))
        owners = layout.owner(vectors)
        values = _values(layout, thumbnails, vectors, owners)
        lost = np.isin(owners, list(failed))
        for picture, stretch, own in zip(pictures, stretches, values, strict=True):
            picture[rows, columns][on_sky] = np.where(lost, FAILED, stretch.encode(own))

    with ThreadPoolExecutor(THREADS) as pool:
        list(
            pool.map(
                lambda at: fill(*at), product(range(0, len(y), SQUARE), range(0, len(x), SQUARE))
            )
        )
    rows, columns = (_span(pictures.max(axis=axes)) for axes in ((0, 2), (0, 1)))
    corner = float(x[columns.start]), float(y[rows.start])
    return Mosaic(projection, corner, pixel, pictures[:, rows, columns], stretches, is_field)


def _values(
    layout: Layout, thumbnails: Mapping[int, np.ndarray], vectors: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """(THUMBNAIL, direction)."""
    values, cells = np.full((len(THUMBNAIL), len(owners)), np.nan, "f4"), Cells.of(layout)
    for patch in set(owners[np.diff(owners, prepend=-1) != 0].tolist()) & thumbnails.keys():
        own = np.flatnonzero(owners == patch)
        places = layout.plane(patch).project(vectors.T.take(own, axis=1).T)
        for layer, found in zip(
            values,
            _sampled(thumbnails[patch], cells, *map(layout.grid.to_pixels, places)),
            strict=True,
        ):
            layer.put(own, found)
    return values


def _bounds(projection: Hammer, layout: Layout, patches: list[int]) -> tuple[np.ndarray, ...]:
    half = layout.grid.half_width - (layout.border - 2) * layout.grid.pixel
    if len(patches) * half**2 > 1.5:  # half the sky
        return -np.sqrt([8, 2]), np.sqrt([8, 2])
    mesh = np.meshgrid(*[np.linspace(-half, half, 9)] * 2)
    vectors = np.array([layout.plane(patch).deproject(*mesh) for patch in patches])
    places = np.reshape(projection.project(vectors), (2, -1))
    # The mesh may stop a step short of a horizon, or of the projection's rim.
    return np.nanmin(places, axis=1) - half / 4, np.nanmax(places, axis=1) + half / 4


def _sampled(thumbnail: np.ndarray, cells: Cells, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = np.clip([cells.index_of(x), cells.index_of(y)], 0, cells.side - 1.001)
    if cells.step > 1:
        nearest = (y + 0.5).astype(int) * cells.side + (x + 0.5).astype(int)
        return thumbnail.reshape(len(thumbnail), -1).take(nearest, axis=1)
    values = np.array([bilinear(layer, x, y) for layer in thumbnail])
    # A peak of S/N is about a pixel wide, and straight lines would cut a quarter off it.
    values[1] = 0 * values[1] + bicubic(np.nan_to_num(thumbnail[1]), x, y)
    return values


def _span(used: np.ndarray) -> slice:
    found = np.flatnonzero(used)
    return slice(found[0], found[-1] + 1) if len(found) else slice(0, 1)
