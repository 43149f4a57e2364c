"""The sources of a run or a table, as they stand in each band."""

from collections.abc import Mapping

import numpy as np

from psnakes_dist.catalogue.shapes import parts_of, total_fluxes
from psnakes_dist.model.templates import Mixture
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.painting import Painter, as_round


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
