"""The pictures of a patch whose task stored none, as those of earlier releases did not."""

import numpy as np

from psnakes_dist.catalogue.shapes import total_fluxes
from psnakes_dist.model.templates import Mixture
from psnakes_dist.sky.geometry.frames import directions_of
from psnakes_dist.store.results import Pictures
from psnakes_dist.survey.patch.band_sets import members
from psnakes_dist.survey.patch.site import Site
from psnakes_dist.survey.patch.thumbnails import images_of, pictures_of, spreads_on_sky
from psnakes_dist.survey.reduce.reduction import Reduction

REACH = 5.0  # sigmas of a source's widest Gaussian


def late_pictures(reduction: Reduction, patch: int) -> Pictures | None:
    """Its model takes the beam as Gaussian. Unless the run kept its maps, it has no S/N."""
    store = reduction.store
    layers, result = store.image("patches", patch), store.result(patch)
    if layers is None or result is None:
        return None
    maps, coverage = np.zeros((4, *layers.shape[2:]), np.float32), result.coverage
    stored, depth = store.image("maps", patch), coverage["noise"][coverage["searched"].argmax()]
    maps[:2] = [[[np.nan]], [[np.median(depth) or np.nan]]] if stored is None else stored
    rows = reduction.rows[reduction.kept()]
    reach = min(1.5 * store.grid.half_width, np.pi / 2)
    near = rows[directions_of(rows) @ store.layout.plane(patch).axes[2] > np.cos(reach)]
    _paint(
        maps[2],
        near[[not bits or 0 in members(int(bits)) for bits in near["bands"]]],
        reduction,
        patch,
    )
    images = images_of(layers, 0.0, maps)
    return pictures_of(
        Site(store.layout, patch), layers, images, result.candidates, store.recipe, store.manifest
    )


def _paint(image: np.ndarray, rows: np.ndarray, reduction: Reduction, patch: int) -> None:
    store = reduction.store
    manifest, grid, plane = store.manifest, store.grid, store.layout.plane(patch)
    blur = manifest.beam_pixels**2 + manifest.smoothing_pixels**2
    offsets = np.array(plane.project(directions_of(rows)))
    inside = np.abs(offsets).max(axis=0) < grid.half_width
    rows, offsets = rows[inside], offsets[:, inside]
    to_patch = np.linalg.inv(plane.jacobian(*offsets)) / grid.pixel
    spreads = spreads_on_sky(rows, store.recipe, manifest.beam_pixels * grid.pixel)
    spreads = to_patch @ spreads @ to_patch.transpose(0, 2, 1)
    fluxes = rows["band_fluxes"][:, 0, 0] if manifest.spectra else total_fluxes(rows)
    fluxes = fluxes * manifest.sign / grid.pixel**2
    for place, spread, flux in zip(grid.to_pixels(offsets).T, spreads, fluxes, strict=True):
        _add_source(image, place, flux, store.recipe.template, spread, blur)


def _add_source(
    image: np.ndarray,
    place: np.ndarray,
    flux: float,
    template: Mixture,
    spread: np.ndarray,
    blur: float,
) -> None:
    parts = np.multiply.outer(template.variances, spread) + blur * np.eye(2)
    half = REACH * np.sqrt(parts.max())
    x, y = (
        np.arange(*np.clip([at - half, at + half + 1], 0, len(image)).astype(int)) for at in place
    )
    offsets = np.stack(np.meshgrid(x, y), axis=-1) - place
    squared = np.einsum("yxi,pij,yxj->yxp", offsets, np.linalg.inv(parts), offsets)
    heights = flux * template.shares / (2 * np.pi * np.sqrt(np.linalg.det(parts)))
    image[np.ix_(y, x)] += np.exp(-squared / 2) @ heights
