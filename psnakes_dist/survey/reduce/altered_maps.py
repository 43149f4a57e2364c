"""A run's maps with sources added or taken out, in their own pixels."""

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from psnakes_dist.catalogue.shapes import parts_of
from psnakes_dist.io.fits_file import header_text
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of, to_angles
from psnakes_dist.sky.maps.pixels import Pixels
from psnakes_dist.sky.painting import Painter, as_round

CHUNK = 1 << 21
# In pixels. One that lies on the edge of two cores must not be left to each patch's own rounding.
TIE_BREAK = 1e-5 * np.sqrt([2.0, 3.0, 5.0])
Pieces = Iterable[tuple[np.ndarray, np.ndarray]]  # places in a file, and their values


def source_painters(
    plan: Plan, sources: Mapping[str, np.ndarray], squared_radius: np.ndarray | None = None
) -> list[Painter]:
    """For each band, sources with the columns of a CANDIDATE, and the run's template and sign."""
    vectors = directions_of(sources)
    squared = (sources["radius"] * ARCMIN) ** 2 if squared_radius is None else squared_radius
    template = plan.model.template
    return [
        Painter(
            vectors,
            plan.emission.sign * factor * sources["flux"],
            squared,
            template,
            band.painted_beam,
            band.map.to_icrs,
            band.map.pixel_area,
            band.flat_image.grid if band.flat_image else None,
        )
        for band, factor in zip(plan.bands, plan.emission.spectrum, strict=True)
    ]


def rows_painters(plan: Plan, rows: np.ndarray, factor: float = 1.0) -> list[Painter]:
    """The model of CANDIDATE rows. Point sources flagged as extended take their own shape."""
    vectors = directions_of(rows)
    flux = rows["flux"]
    squared_radius = (rows["radius"] * ARCMIN) ** 2
    if plan.recipe.points:
        parts = parts_of(rows, plan.bands[0].beam.sigma)
        narrowest = min(band.beam.narrowest for band in plan.bands)
        vectors, flux, squared_radius = as_round(*parts, narrowest)
    ra, dec = np.degrees(to_angles(vectors))
    return source_painters(plan, {"ra": ra, "dec": dec, "flux": factor * flux}, squared_radius)


def core_pixels(layout: Layout, band: Band, patch: int) -> tuple[Pixels, np.ndarray]:
    """A band's own pixels that a patch's core holds, and their directions."""
    plane, grid = layout.plane(patch), layout.grid
    pixels = band.map.pixels_in(plane, grid.half_width - (layout.border - 1) * grid.pixel)
    directions = plane.deproject(pixels.x, pixels.y)
    owned = layout.owner(directions + TIE_BREAK * band.map.spacing) == patch
    return Pixels(*(array[owned] for array in pixels)), directions[owned]


def painted(
    layout: Layout, band: Band, painter: Painter, sign: float = 1.0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`sign` times the sum of the map and the painter's sources, core by core."""
    for patch in range(len(layout)):
        pixels, directions = core_pixels(layout, band, patch)
        values = band.read(pixels, layout.plane(patch), layout.grid)[0]
        sources = painter.at(directions)
        if band.counts_pixels:
            share = pixels.area / band.map.pixel_area
            values, sources = values * share, sources * (1.0 if band.flat_image else share)
        yield pixels.place, sign * (values + sources)


def write_map(band: Band, path: Path, unit: str, pieces: Pieces) -> None:
    """A map in the band's own pixels. Those that no piece gives are NaN."""
    target = band.map.create_like(path, header_text(re.sub("[µμ]", "u", unit)))
    for start in range(0, len(target), CHUNK):
        index = np.arange(start, min(start + CHUNK, len(target)))
        target.write(index, np.full(len(index), np.nan))
    for index, values in pieces:
        target.write(index, values)


def write_altered_maps(
    plan: Plan, folder: Path, painters: list[Painter], sign: float
) -> list[Path]:
    """Write each map with its painter's sources added, times `sign`."""
    paths = [folder / f"map{number}.fits" for number in range(len(plan.bands))]
    for path, band, painter in zip(paths, plan.bands, painters, strict=True):
        write_map(band, path, "", painted(plan.layout, band, painter, sign))
    return paths
