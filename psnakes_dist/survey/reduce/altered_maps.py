"""A run's maps with sources added or taken out, in their own pixels."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from psnakes_dist.catalogue.shapes import parts_of, total_fluxes
from psnakes_dist.model.templates import Mixture
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.maps.pieces import Values, pieces_of, write_map
from psnakes_dist.sky.maps.pixels import Pixels
from psnakes_dist.sky.painting import Painter, as_round

# In pixels. One that lies on the edge of two cores must not be left to each patch's own rounding.
TIE_BREAK = 1e-5 * np.sqrt([2.0, 3.0, 5.0])


def source_painters(plan: Plan, sources: Mapping[str, np.ndarray]) -> list[Painter]:
    """For each band, sources with the run's template and sign, and a `radius` in arcmin.

    They have a `flux` as a CANDIDATE does, and the run's spectrum unless they have `spectra`.
    """
    spectra = sources.get("spectra", np.array([plan.emission.spectrum]))
    vectors, squared = directions_of(sources), (sources["radius"] * ARCMIN) ** 2
    return [
        painter_in(
            band,
            plan.model.template,
            vectors,
            plan.emission.sign * sources["flux"] * factors,
            squared,
        )
        for band, factors in zip(plan.bands, spectra.T, strict=True)
    ]


def rows_painters(plan: Plan, rows: np.ndarray, factor: float = 1.0) -> list[Painter]:
    """The `band_painter` of each band."""
    return [band_painter(plan, rows, at, factor) for at in range(len(plan.bands))]


def band_painter(plan: Plan, rows: np.ndarray, at: int, factor: float) -> Painter:
    """The model of CANDIDATE rows, with their own fluxes in a band unless they are clusters."""
    if plan.emission.spectra is None:
        fluxes = rows["flux"] * plan.emission.spectrum[at]
    else:
        fluxes = np.nan_to_num(rows["band_fluxes"][:, 0, at])
    signed = factor * plan.emission.sign * fluxes
    return rows_painter(rows, signed, plan.recipe, plan.sigmas[0], plan.bands[at])


def rows_painter(
    rows: np.ndarray, fluxes: np.ndarray, recipe: Recipe, beam_sigma: float, band: Band
) -> Painter:
    """Those rows in any band, with their own shapes and these `fluxes`.

    `beam_sigma` is that of the run's first map.
    """
    if not recipe.points:
        squared = (rows["radius"] * ARCMIN) ** 2
        return painter_in(band, recipe.template, directions_of(rows), fluxes, squared)
    vectors, parts, spreads = parts_of(rows, beam_sigma)
    factors = fluxes / total_fluxes(rows)
    parts *= np.r_[factors, factors[rows["halo"][:, 0] != 0]]
    return painter_in(
        band, recipe.template, *as_round(vectors, parts, spreads, band.beam.narrowest)
    )


def painter_in(
    band: Band, template: Mixture, vectors: np.ndarray, flux: np.ndarray, squared_radius: np.ndarray
) -> Painter:
    """Of sources whose signed fluxes are in the band's unit times steradians."""
    return Painter(
        vectors,
        flux / band.gain_at(vectors),
        squared_radius,
        template,
        band.beam,
        band.map.to_icrs,
        band.map.pixel_area,
        band.flat_image.grid if band.flat_image else None,
        band.filter if band.filter and len(band.filter.eta) > 1 else None,
        band.spread_at(vectors) if band.drifts else None,
    )


def model_pieces(band: Band, painter: Painter) -> Values:
    """The painter's sources alone, in all the band's pixels."""
    for index, directions, area in pieces_of(band.map):
        is_per_pixel = band.counts_pixels and not band.flat_image
        yield index, painter.at(directions) * (area / band.map.pixel_area if is_per_pixel else 1.0)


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


def write_altered_maps(
    plan: Plan, folder: Path, painters: list[Painter], sign: float
) -> list[Path]:
    """Write each map with its painter's sources added, times `sign`."""
    paths = [folder / f"map{number}.fits" for number in range(len(plan.bands))]
    for path, band, painter in zip(paths, plan.bands, painters, strict=True):
        write_map(band.map, path, "", painted(plan.layout, band, painter, sign))
    return paths
