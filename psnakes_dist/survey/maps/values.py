"""The values of a range of a band's pixels: its sources, its own data, and the patches' maps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels.grouping import indices_by_value
from psnakes_dist.plan.layout import Layout
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.maps.pieces import on_sky
from psnakes_dist.sky.maps.pixels import Pixels
from psnakes_dist.sky.painting import Painter

# Pixels that are read before and after a range. An area of one value is missing data, and would
# not be known for such if the range cut a sliver from it.
MARGIN = 1 << 17
# In pixels. One that lies on the edge of two cores must not be left to rounding.
TIE_BREAK = 1e-5 * np.sqrt([2.0, 3.0, 5.0])


class Core(NamedTuple):
    """The pixels with data that a patch's core has in a range."""

    patch: int
    pixels: Pixels  # whose `place` counts from the range's start
    values: np.ndarray


def model_in(band: Band, painter: Painter, pixels: range) -> np.ndarray:
    """The painter's sources alone; NaN off the sky."""
    model = np.full(len(pixels), np.nan)
    for index, directions in on_sky(band.map, pixels):
        own = painter.at(directions)
        if band.counts_pixels and not band.flat_image:
            own[own != 0] *= band.map.areas_at(index[own != 0]) / band.map.pixel_area
        model[index - pixels.start] = own
    return model


def cores_in(layout: Layout, band: Band, pixels: range) -> Iterator[Core]:
    """Masked and missing pixels are in none."""
    wider = range(max(pixels.start - MARGIN, 0), min(pixels.stop + MARGIN, band.size))
    owners, vectors = np.full(len(wider), -1, np.int32), np.empty((3, len(wider)))
    for index, directions in on_sky(band.map, wider):
        owners[index - wider.start] = layout.owner(directions + TIE_BREAK * band.map.spacing)
        vectors[:, index - wider.start] = directions.T
    band.fetch(lambda: np.arange(wider.start, wider.stop))
    for patch, part in indices_by_value(owners):
        index = part + wider.start
        if patch >= 0 and (inside := (index >= pixels.start) & (index < pixels.stop)).any():
            plane, area = layout.plane(patch), np.full(len(part), band.map.pixel_area)
            own = Pixels(index, *plane.project(vectors[:, part].T), area)
            values = band.read(own, plane, layout.grid)[0]
            kept, own = inside & ~np.isnan(values), own._replace(place=index - pixels.start)
            yield Core(patch, Pixels(*(array[kept] for array in own)), values[kept])


def altered_in(
    layout: Layout, band: Band, painter: Painter, sign: float, pixels: range
) -> np.ndarray:
    """`sign` times the sum of the map and the painter's sources."""
    data = np.full(len(pixels), np.nan)
    for core in cores_in(layout, band, pixels):
        data[core.pixels.place] = core.values
    return sign * (data + model_in(band, painter, pixels))
