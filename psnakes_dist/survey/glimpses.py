"""Small pictures of a patch and of its candidates, so that the report need not read every patch."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.catalogue.shapes import is_extended, spreads_of
from psnakes_dist.compiled import compiled
from psnakes_dist.detection.patch.interpolation import bilinear
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.sky.frames import ARCMIN, directions_of
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.results import BLANK, STAMP, STAMP_SIDE, Cells, Glimpse
from psnakes_dist.survey.patches import VALID_COVERAGE

POINT_REACH, EXTENDED_REACH = 2.8, 1.6  # FWHM, from a stamp's centre to its edge
LEVELS = 50  # on each side of zero; the eye tells no more apart, and more would not compress


class Images(NamedTuple):
    """A patch in its first band. NaN where something is not known."""

    data: np.ndarray  # with `level` taken out
    coverage: np.ndarray
    level: float
    snr: np.ndarray
    noise: np.ndarray
    model: np.ndarray  # of the sources that the search accepted
    rejected: np.ndarray  # and of its other candidates
    searched: np.ndarray  # the coverage of the best covered band


def images_of(layers: np.ndarray, level: float, maps: np.ndarray | None) -> Images:
    """`maps` are as in `PatchResult`. A patch with too little data to search has none."""
    unknown = np.full(layers.shape[2:], np.nan, np.float32)
    snr, noise, model, rejected = (
        [unknown, unknown, *[0 * layers[0, 0]] * 2] if maps is None else maps
    )
    return Images(layers[0, 0], layers[1, 0], level, snr, noise, model, rejected, layers[1].max(0))


def glimpse_of(
    images: Images, rows: np.ndarray, index: int, layout: Layout, recipe: Recipe, manifest: Manifest
) -> Glimpse:
    """`rows` are the patch's candidates."""
    blur = manifest.beam_pixels**2 + manifest.smoothing_pixels**2
    spreads = spreads_on_sky(rows, recipe, manifest.beam_pixels * layout.grid.pixel)
    variance = blur * layout.grid.pixel**2 + recipe.template.width**2 * _largest(spreads)
    reach = np.where(is_extended(rows) | (not recipe.points), EXTENDED_REACH, POINT_REACH)
    half_widths = reach * FWHM_PER_SIGMA * np.sqrt(variance)
    return Glimpse(
        _thumbnail(images, Cells.of(layout)), _stamps(images, rows, half_widths, layout, index)
    )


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
    snr, noise = (
        _over_cells(images.snr, searched, cells, True),
        _over_cells(images.noise, searched, cells, False),
    )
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
            for x in range(len(image)):
                value = image[y, x] if valid[y, x] else nothing
                lines[x] = max(lines[x], value) if highest else lines[x] + value
                counts[x] += valid[y, x]
        for i in range(side):
            total, count = nothing, np.float32(0)
            for x in range(first + i * step, min(first + (i + 1) * step, len(image))):
                total = max(total, lines[x]) if highest else total + lines[x]
                count += counts[x]
            known = count >= 0.3 * step**2 and math.isfinite(total)
            result[j, i] = (total if highest else total / count) if known else math.nan
    return result


def _stamps(
    images: Images, rows: np.ndarray, half_widths: np.ndarray, layout: Layout, index: int
) -> np.ndarray:
    stamps, grid, plane = np.zeros(len(rows), STAMP), layout.grid, layout.plane(index)
    if not len(rows):
        return stamps
    centres, steps = plane.project(directions_of(rows)), np.linspace(1, -1, STAMP_SIDE)
    to_plane = np.linalg.inv(plane.jacobian(*centres)) * half_widths[:, None, None]
    x, y = (
        grid.to_pixels(centre[:, None, None] + east[:, None, None] * steps)
        + north[:, None, None] * steps[:, None] / grid.pixel
        for centre, (east, north) in zip(centres, to_plane.transpose(1, 2, 0), strict=True)
    )
    inside = (np.minimum(x, y) >= 0) & (np.maximum(x, y) <= grid.size - 1)
    data, coverage, model, rejected, snr, searched = (
        bilinear(getattr(images, name), x, y)
        for name in ("data", "coverage", "model", "rejected", "snr", "searched")
    )
    middle = np.abs(rejected[:, STAMP_SIDE // 2, STAMP_SIDE // 2])
    model += rejected * (middle > 0.3 * np.abs(rows["amplitude"]))[:, None, None]
    valid = inside & (coverage > VALID_COVERAGE)
    residual = np.where(valid, _levelled(data - model, valid), np.nan)
    snr[~inside | (searched <= VALID_COVERAGE)] = np.nan

    stamps["pixel"] = half_widths / (STAMP_SIDE // 2) / ARCMIN
    stamps["step"] = np.fmax(_step(model), np.fmax(_step(residual), _step(model + residual)))
    stamps["snr_step"] = _step(snr)
    for layer, (image, name) in enumerate([(model, "step"), (residual, "step"), (snr, "snr_step")]):
        counts = np.rint(image / stamps[name][:, None, None])
        stamps["images"][:, layer] = np.where(np.isnan(counts), BLANK, counts)
    return stamps


def _step(stamps: np.ndarray) -> np.ndarray:
    largest = np.fmax.reduce(np.abs(stamps), axis=(1, 2))
    return np.where(largest > 0, largest / LEVELS, math.nan)


def _levelled(stamps: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Less the plane that fits each best: large scales would otherwise fill the colour scale."""
    basis = np.array([np.ones(valid.shape[1:]), *np.indices(valid.shape[1:])]).reshape(3, -1)
    weighted = basis * valid.reshape(len(valid), 1, -1)
    normal, flat = weighted @ basis.T + 1e-6 * np.eye(3), stamps.reshape(len(valid), -1, 1)
    return stamps - (basis.T @ np.linalg.solve(normal, weighted @ flat)).reshape(stamps.shape)
