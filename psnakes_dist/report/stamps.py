"""Small pictures of a source: the data, the model and what is left."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from psnakes_dist.catalogue.shapes import is_extended, outlines_of, spreads_of, total_fluxes
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.report.drawing import pixels_url
from psnakes_dist.sky.frames import ARCMIN, directions_of
from psnakes_dist.survey.band_sets import members
from psnakes_dist.survey.patches import VALID_COVERAGE
from psnakes_dist.survey.reduction import Reduction

HALF_WIDTH = 3.0  # FWHM


class Stamps(NamedTuple):
    """Three pictures on one colour scale."""

    urls: list[str]
    width_arcmin: float
    shape: tuple[int, int]  # rows and columns
    outlines: list[str]  # of the extended sources at half maximum, as the points of SVG polygons


class Stamper:
    """Cuts stamps from the first band's stored patches. The model takes the beam as Gaussian."""

    def __init__(self, reduction: Reduction):
        self._store, self._rows = reduction.store, reduction.rows[reduction.kept()]
        self._template = reduction.recipe.template
        self._points, self._manifest = reduction.recipe.points, self._store.manifest
        self._pixel = self._store.grid.pixel
        self._blur = self._manifest.beam_pixels**2 + self._manifest.smoothing_pixels**2
        self._vectors = directions_of(self._rows)

    def of(self, row: int) -> Stamps | None:
        store, patch = self._store, int(self._rows["patch"][row])
        grid, layers = store.grid, store.image("patches", patch)
        bands = int(self._rows["bands"][row])
        if layers is None or (bands and 0 not in members(bands)):
            return None
        near = np.flatnonzero(self._vectors @ self._vectors[row] > np.cos(grid.half_width / 2))
        plane, rows = store.layout.plane(patch), self._rows[near]
        offsets = plane.project(self._vectors[near])
        (xs, ys), own = map(grid.to_pixels, offsets), int(np.flatnonzero(near == row)[0])
        to_patch = np.linalg.inv(plane.jacobian(*offsets)) / grid.pixel
        spreads = self._spreads(rows, to_patch)
        width = np.sqrt(self._blur + np.linalg.eigvalsh(spreads[own])[1] * self._template.width**2)
        half = int(np.ceil(HALF_WIDTH * FWHM_PER_SIGMA * width / (1 + is_extended(rows)[own] / 2)))
        down, across = (
            np.arange(max(round(at) - half, 0), min(round(at) + half + 1, grid.size))
            for at in (ys[own], xs[own])
        )

        model = np.zeros((len(down), len(across)))
        places, fluxes = np.stack(np.meshgrid(across, down), axis=-1), total_fluxes(rows)
        shown = np.maximum(abs(xs - xs[own]), abs(ys - ys[own])) < 2 * half
        for other in np.flatnonzero(shown | is_extended(rows)):
            model += fluxes[other] * self._source(places - (xs[other], ys[other]), spreads[other])
        data, coverage = layers[:2, 0, down[:, None], across]
        valid = coverage > VALID_COVERAGE
        data = np.where(valid, data - _tilt(data - model, valid), np.nan)
        limit = np.nanmax(np.abs(data))
        colours = colormaps["RdBu_r"].with_extremes(bad="#969aa2")
        urls = [
            pixels_url(colours(0.5 + image[:, ::-1] / (2 * limit), bytes=True))
            for image in (data, model, data - model)
        ]
        # The pictures have x to the left and y upwards.
        rings = outlines_of(spreads[drawn := shown & is_extended(rows)])
        rings = np.array([across[-1], down[-1]]) + 0.5 - rings - np.c_[xs, ys][drawn, None]
        outlines = [" ".join(f"{x:.2f},{y:.2f}" for x, y in ring) for ring in rings]
        return Stamps(urls, len(across) * grid.pixel / ARCMIN, (len(down), len(across)), outlines)

    def _spreads(self, rows: np.ndarray, to_patch: np.ndarray) -> np.ndarray:
        """Before the beam, in pixels. Those of a template are its radius squared."""
        if not self._points:
            return (rows["radius"][:, None, None] * ARCMIN / self._pixel) ** 2 * np.eye(2)
        spreads = spreads_of(rows, self._manifest.beam_pixels * self._pixel)
        return to_patch @ spreads @ to_patch.transpose(0, 2, 1)

    def _source(self, offsets: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Of unit flux."""
        parts = np.multiply.outer(self._template.variances, spread) + self._blur * np.eye(2)
        squared = np.einsum("yxi,pij,yxj->yxp", offsets, np.linalg.inv(parts), offsets)
        heights = self._template.shares / (2 * np.pi * np.sqrt(np.linalg.det(parts)))
        return np.exp(-squared / 2) @ heights * self._manifest.sign / self._pixel**2


def _tilt(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The plane that fits the image best: large scales would otherwise fill the colour scale."""
    basis = np.stack([np.ones(image.shape), *np.indices(image.shape)], axis=-1)
    return basis @ np.linalg.lstsq(basis[valid], image[valid])[0]
