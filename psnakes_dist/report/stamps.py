"""Small pictures of a source: the data, the model and what is left."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps

from psnakes_dist.catalogue.flags import Flag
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


class Stamper:
    """Cuts stamps from the first band's stored patches. The model takes the beam as Gaussian."""

    def __init__(self, reduction: Reduction):
        self._store, self._rows = reduction.store, reduction.rows[reduction.kept()]
        self._template = reduction.recipe.template
        self._points, self._manifest = reduction.recipe.points, self._store.manifest
        self._pixel = self._store.grid.pixel
        self._vectors = directions_of(self._rows)

    def of(self, row: int) -> Stamps | None:
        store, patch = self._store, int(self._rows["patch"][row])
        grid, layers = store.grid, store.image("patches", patch)
        bands = int(self._rows["bands"][row])
        if layers is None or (bands and 0 not in members(bands)):
            return None
        near = np.flatnonzero(self._vectors @ self._vectors[row] > np.cos(grid.half_width / 2))
        xs, ys = (
            grid.to_pixels(axis) for axis in store.layout.plane(patch).project(self._vectors[near])
        )
        own = int(np.flatnonzero(near == row)[0])
        width = np.sqrt(
            self._variances(row).min() + (self._template.width * self._radius(row)) ** 2
        )
        half = int(np.ceil(HALF_WIDTH * FWHM_PER_SIGMA * width))
        down, across = (
            np.arange(max(round(at) - half, 0), min(round(at) + half + 1, grid.size))
            for at in (ys[own], xs[own])
        )

        model = np.zeros((len(down), len(across)))
        for other, x, y in zip(near.tolist(), xs, ys, strict=True):
            if max(abs(x - xs[own]), abs(y - ys[own])) < 2 * half:
                model += self._source(other, (down[:, None] - y) ** 2 + (across - x) ** 2)
        data, coverage = layers[:2, 0, down[:, None], across]
        valid = coverage > VALID_COVERAGE
        data = np.where(valid, data - _tilt(data - model, valid), np.nan)
        limit = np.nanmax(np.abs(data))
        colours = colormaps["RdBu_r"].with_extremes(bad="#969aa2")
        urls = [
            pixels_url(colours(0.5 + image[:, ::-1] / (2 * limit), bytes=True))
            for image in (data, model, data - model)
        ]
        return Stamps(urls, len(across) * grid.pixel / ARCMIN)

    def _radius(self, row: int) -> float:
        """Before the beam, in pixels."""
        return 0.0 if self._points else self._rows["radius"][row] * ARCMIN / self._pixel

    def _variances(self, row: int) -> np.ndarray:
        manifest = self._manifest
        beam = manifest.beam_pixels
        if int(self._rows["flags"][row]) & Flag.EXTENDED:
            beam = self._rows["radius"][row] * ARCMIN / self._pixel
        return (
            beam**2
            + manifest.smoothing_pixels**2
            + self._template.variances * self._radius(row) ** 2
        )

    def _source(self, row: int, squared_distance: np.ndarray) -> np.ndarray:
        extended, variances = int(self._rows["flags"][row]) & Flag.EXTENDED, self._variances(row)
        flux = self._manifest.sign * self._rows["extended_flux" if extended else "flux"][row]
        heights = flux / self._pixel**2 * self._template.shares / (2 * np.pi * variances)
        return np.exp(-0.5 * squared_distance[..., None] / variances) @ heights


def _tilt(image: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The plane that fits the image best: large scales would otherwise fill the colour scale."""
    basis = np.stack([np.ones(image.shape), *np.indices(image.shape)], axis=-1)
    return basis @ np.linalg.lstsq(basis[valid], image[valid])[0]
