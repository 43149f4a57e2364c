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
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.maps.pixels import Pixels
from psnakes_dist.sky.painting import Painter, as_round

CHUNK = 1 << 21
# In pixels. One that lies on the edge of two cores must not be left to each patch's own rounding.
TIE_BREAK = 1e-5 * np.sqrt([2.0, 3.0, 5.0])
Pieces = Iterable[tuple[np.ndarray, np.ndarray]]  # places in a file, and their values


def source_painters(plan: Plan, sources: Mapping[str, np.ndarray]) -> list[Painter]:
    """For each band, sources with the run's template and sign, and a `radius` in arcmin.

    They have a `flux` as a CANDIDATE does, and the run's spectrum unless they have `spectra`.
    """
    spectra = sources.get("spectra", np.array([plan.emission.spectrum]))
    vectors, squared = directions_of(sources), (sources["radius"] * ARCMIN) ** 2
    return [
        _painter(plan, band, vectors, sources["flux"] * factors, squared)
        for band, factors in zip(plan.bands, spectra.T, strict=True)
    ]


def rows_painters(plan: Plan, rows: np.ndarray, factor: float = 1.0) -> list[Painter]:
    """The model of CANDIDATE rows, with their own fluxes in the bands unless they are clusters.

    Point sources flagged as extended take their own shape.
    """
    spectra, painters = np.outer(np.ones(len(rows)), plan.emission.spectrum), []
    if plan.emission.spectra is not None:
        spectra = np.nan_to_num(rows["band_fluxes"][:, 0]) / rows["flux"][:, None]
    for band, factors in zip(plan.bands, spectra.T, strict=True):
        vectors, flux, squared = (
            directions_of(rows),
            rows["flux"] * factors,
            (rows["radius"] * ARCMIN) ** 2,
        )
        if plan.recipe.points:
            vectors, flux, spreads = parts_of(rows, plan.bands[0].beam.sigma)
            flux *= np.r_[factors, factors[rows["halo"][:, 0] != 0]]
            narrowest = min(own.beam.narrowest for own in plan.bands)
            vectors, flux, squared = as_round(vectors, flux, spreads, narrowest)
        painters.append(_painter(plan, band, vectors, factor * flux, squared))
    return painters


def _painter(
    plan: Plan, band: Band, vectors: np.ndarray, flux: np.ndarray, squared_radius: np.ndarray
) -> Painter:
    return Painter(
        vectors,
        plan.emission.sign * flux / band.gain_at(vectors),
        squared_radius,
        plan.model.template,
        band.beam,
        band.map.to_icrs,
        band.map.pixel_area,
        band.flat_image.grid if band.flat_image else None,
        band.filter if band.filter and len(band.filter.eta) > 1 else None,
        band.spread_at(vectors) if band.drifts else None,
    )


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
