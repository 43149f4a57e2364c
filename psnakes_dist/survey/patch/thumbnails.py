"""Small pictures of a patch and of its candidates, so that the report need not read every patch."""

import math
from functools import reduce

import numpy as np

from psnakes_dist.catalogue.shapes import is_extended, spreads_of
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of
from psnakes_dist.sky.stated_beam import REACH
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.results import STAMP_SIDE, Cells, Pictures, stamp_dtype
from psnakes_dist.survey.patch.cutouts import Images, cut_band, cut_stamps
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE
from psnakes_dist.survey.patch.site import Site

POINT_REACH, EXTENDED_REACH = 2.8, 1.6  # FWHM, from a stamp's centre to its edge


def images_of(layers: np.ndarray, level: float, maps: np.ndarray | None) -> Images:
    """`maps` are as in `PatchResult`. A patch with too little data to search has none."""
    if maps is None:
        maps = np.zeros((4, *layers.shape[2:]), np.float32)
        maps[:2] = np.nan
    snr, noise, model, rejected = maps
    searched = reduce(np.maximum, layers[1])
    return Images(layers[0, 0], layers[1, 0], level, snr, noise, model, rejected, searched)


def pictures_of(
    site: Site,
    layers: np.ndarray,
    images: Images,
    rows: np.ndarray,
    recipe: Recipe,
    manifest: Manifest,
) -> Pictures:
    """`rows` are the patch's candidates."""
    stamps, grid = np.zeros(len(rows), stamp_dtype(manifest.stamped_bands)), site.grid
    if len(rows):
        own = recipe.template.width**2 * _largest(
            spreads_on_sky(rows, recipe, manifest.beam_pixels * grid.pixel)
        )
        reach = np.where(is_extended(rows) | (not recipe.points), EXTENDED_REACH, POINT_REACH)
        centres = site.plane.project(directions_of(rows))
        places = np.array([grid.to_pixels(centre) for centre in centres])
        turn = np.linalg.inv(site.plane.jacobian(*centres)) / grid.pixel

        def pixels_for(blur: float) -> np.ndarray:
            """In radians, for a beam with this sigma in the patch."""
            return (
                reach * FWHM_PER_SIGMA * np.sqrt((blur * grid.pixel) ** 2 + own) / (STAMP_SIDE // 2)
            )

        pixels = pixels_for(math.hypot(manifest.beam_pixels, manifest.smoothing_pixels))
        stamps["images"], steps = cut_stamps(
            images, places, turn * pixels[:, None, None], np.abs(rows["amplitude"])
        )
        stamps["pixel"], (stamps["step"], stamps["snr_step"]) = pixels / ARCMIN, steps
        for band in range(manifest.stamped_bands):
            pixels = pixels_for(manifest.beams[band]["radii"][-1] / (REACH * FWHM_PER_SIGMA))
            stamps["band_pixels"][:, band] = pixels / ARCMIN
            stamps["bands"][:, band] = cut_band(
                layers[0, band], layers[1, band], places, turn * pixels[:, None, None]
            )
    return Pictures(_thumbnail(images, Cells.of(site.layout)), stamps)


def spreads_on_sky(rows: np.ndarray, recipe: Recipe, beam_sigma: float) -> np.ndarray:
    """As `spreads_of`, for any run. Those of a template are its radius squared."""
    if recipe.points:
        return spreads_of(rows, beam_sigma)
    return (rows["radius"][:, None, None] * ARCMIN) ** 2 * np.eye(2)


def _largest(spreads: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(spreads)[:, 1].clip(0)


def _thumbnail(images: Images, cells: Cells) -> np.ndarray:
    """Each cell has the mean of its pixels; but the highest S/N, or sources would vanish."""
    valid, searched = images.coverage > VALID_COVERAGE, images.searched > VALID_COVERAGE
    data, model = (_over_cells(own, valid, cells, False) for own in (images.data, images.model))
    snr = _over_cells(images.snr, searched, cells, True)
    noise = _over_cells(images.noise, searched, cells, False)
    return np.array([data + images.level, snr, data - model + images.level, noise], np.float32)


@compiled
def _over_cells(image: np.ndarray, valid: np.ndarray, cells: Cells, highest: bool) -> np.ndarray:
    """The mean of each cell's valid pixels, or the highest. NaN where they are few."""
    first, step, side = cells
    result = np.empty((side, side), np.float32)
    lines, counts = np.empty(len(image), np.float32), np.empty(len(image), np.float32)
    nothing = np.float32(-math.inf if highest else 0.0)
    for j in range(side):
        lines[:], counts[:] = nothing, 0
        for y in range(first + j * step, min(first + (j + 1) * step, len(image))):
            values, own = image[y], valid[y]
            for x in range(len(image)):
                value = values[x]
                value = value if own[x] else nothing
                lines[x] = max(lines[x], value) if highest else lines[x] + value
                counts[x] += np.float32(own[x])
        for i in range(side):
            total, count = nothing, np.float32(0)
            left, right = first + i * step, min(first + (i + 1) * step, len(image))
            for x in range(np.uint64(left), np.uint64(right)):
                total = max(total, lines[x]) if highest else total + lines[x]
                count += counts[x]
            known = count >= 0.3 * step**2 and math.isfinite(total)
            result[j, i] = (total if highest else total / count) if known else math.nan
    return result
