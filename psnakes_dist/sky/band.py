"""One band of a survey, and its resampling into a patch."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.noise.spectra.cells import median
from psnakes_dist.detection.observation.spikes import find_spikes
from psnakes_dist.io.paths import BucketPath
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.beams import FWHM_PER_SIGMA, KERNEL, Beam, rotation
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.model.psf.drift import Drift
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.model.psf.shaped_beams import as_matrix, spread_by
from psnakes_dist.model.systematics import SYSTEMATICS, Systematics
from psnakes_dist.sky import gridding, psf_matching
from psnakes_dist.sky.geometry.projection import Grid, Plane
from psnakes_dist.sky.maps.missing import Depth, blank_fills, has_values
from psnakes_dist.sky.maps.pixels import Pixels, SkyMap, sample, values_at
from psnakes_dist.sky.maps.wcs_image import WcsImage
from psnakes_dist.sky.polarisation import Polarised, turn_to_north
from psnakes_dist.sky.units import MapUnit

SAMPLE = 10_000  # pixels, that tell where a map has data


class Mask(NamedTuple):
    """Keeps the places where its map is above 0.5."""

    map: SkyMap
    owner: SkyMap | None = None  # another band's map: it masks only where that has values

    def keeps(self, index_in: Callable[[SkyMap], np.ndarray]) -> np.ndarray:
        """Of some places, whose index in any map is given by `index_in`."""
        kept = values_at(self.map, index_in(self.map)) > 0.5
        if self.owner is not None and not kept.all():
            kept[~kept] = ~has_values(self.owner.column, index_in(self.owner)[~kept])
        return kept


class Cut(NamedTuple):
    layers: np.ndarray  # data, coverage and, with a depth map, variance
    spikes: np.ndarray  # the directions of the pixels that were masked as such
    level: float = 0.0  # the constant that was taken out of the data


@dataclass(frozen=True)
class Band:
    """A map with its beam (in radians), unit, mask and depth."""

    map: SkyMap
    beam: Beam
    unit: MapUnit
    frequency_hz: float | None
    intensity: float | None  # mJy/sr in one unit of the map, as a mean over any bandpass
    masks: Mapping[str, Mask] = field(default_factory=dict)  # by their settings
    flag_mask: SkyMap | None = None
    depth: Depth | None = None
    filter: MapFilter | None = None
    bandpass: Bandpass | None = None
    given_sigma: float = 0.0  # of the beam as it was stated, before any pixel window
    position_variance: float = 0.0  # that pixels wider than the beam leave, on each axis
    polarised: Polarised | None = None
    drifts: tuple[Drift, ...] = ()  # of the beam across the map; they add up
    restoring_area: float | None = None  # as in `MapBeam`
    fits_beam: bool = False  # whether its beam is to be learnt
    systematics: Systematics = SYSTEMATICS
    is_weighted: bool = False  # whether the map is ρ: its values over their variances

    @property
    def name(self) -> str:
        """Of the map's file."""
        column = self.map.column
        return column.path.name

    @property
    def size(self) -> int:
        """The number of pixels in the file."""
        return len(self.map.column)

    @property
    def area(self) -> float:
        return self.size * self.map.pixel_area

    @property
    def flat_image(self) -> WcsImage | None:
        """The map, if the beam is fixed on its grid and not on the sky."""
        return self.map if isinstance(self.map, WcsImage) and self.map.flat else None

    @property
    def counts_pixels(self) -> bool:
        """Whether a source's flux goes as the sum of its pixels, whatever their area on the sky."""
        return self.unit.kind == "per_pixel" or self.flat_image is not None

    @property
    def flux_is_peak(self) -> bool:
        """Whether the unit is per beam, of whatever beam the map has."""
        return self.unit.kind == "per_beam" and self.restoring_area is None

    def with_learnt(self, learnt: LearntBeam) -> "Band":
        if (change := learnt.change) is None:
            return self
        beam = change.beam(self.beam)
        unit_ratio = self.beam.area() / beam.area() if self.flux_is_peak else 1.0
        return replace(
            self,
            beam=beam,
            filter=change.filter(self.filter),
            drifts=(*self.drifts, change.drift) if change.drift else self.drifts,
            intensity=self.intensity and self.intensity * unit_ratio,
            systematics=self.systematics._replace(flux=learnt.flux_err),
        )

    def smoothing(self, grid: Grid) -> float:
        """The sigma of the resampling kernel, in the grid's pixels."""
        return KERNEL * max(self.map.spacing / grid.pixel, 1.0)

    def spread_at(self, vectors: np.ndarray) -> np.ndarray:
        """(..., 2, 2): what the drifts add to the beam's covariance, in its own east and north."""
        spread = sum((own.spread(vectors) for own in self.drifts), np.zeros(vectors.shape))
        return np.moveaxis(as_matrix(np.moveaxis(spread, -1, 0)), (0, 1), (-2, -1))

    def gain_at(self, vectors: np.ndarray) -> np.ndarray:
        """What makes the unit the same all over the map. A peak's goes as its own beam's area."""
        widening = sum((own.widening(vectors) for own in self.drifts), np.zeros(vectors.shape[:-1]))
        return 1 / (1 + self._growth * widening * self.flux_is_peak)

    def peak_ratios(self, plane: Plane, vectors: np.ndarray) -> np.ndarray:
        """A point's peak in the map, over its peak in the patch of a plane."""
        here, middle = (
            np.linalg.det(np.eye(2) + self._growth * self.spread_at(own))
            for own in (vectors, plane.axes[2])
        )
        return np.sqrt(middle / here) / self.gain_at(vectors)

    @cached_property
    def _growth(self) -> float:
        """Of ln of the beam's area, with the variance of a blur."""
        step = 0.01 * self.beam.sigma**2
        return (self.beam.area(step) / self.beam.area() - 1) / step

    def beam_on(self, plane: Plane, grid: Grid) -> Beam:
        """As it is at the plane's centre."""
        beam = spread_by(self.beam, self.spread_at(plane.axes[2])) if self.drifts else self.beam
        north, distortion = self._orientation(plane)
        beam = beam.on_grid(grid.pixel, north)
        return beam.distorted(distortion) if self.flat_image else beam

    def to_patch(self, plane: Plane, grid: Grid) -> np.ndarray:
        """From the beam's own east and north to (x, y) in pixels."""
        north, distortion = self._orientation(plane)
        return distortion @ rotation(north) / grid.pixel

    def _orientation(self, plane: Plane) -> tuple[float, np.ndarray]:
        if (image := self.flat_image) is None:
            return plane.bearing(self.map.to_icrs[:, 2]), np.eye(2)
        return image.grid.north, image.distortion(plane)

    def filter_on(self, plane: Plane, grid: Grid) -> MapFilter | None:
        return self.filter and self.filter.on_grid(
            grid.pixel, plane.bearing(self.map.above(plane.axes[2]))
        )

    def read(
        self, pixels: Pixels, plane: Plane, grid: Grid
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The brightness of pixels, NaN where they are missing or masked, and their variances."""
        values, variance = self.map.column.read(pixels.place), None
        index_in = partial(self._index_in, pixels, plane)
        blank_fills(
            values, pixels, FWHM_PER_SIGMA * self.beam.sigma, max(grid.pixel, self.map.spacing)
        )
        for mask in self.masks.values():
            values[~mask.keeps(index_in)] = np.nan
        if self.depth is not None:
            variance = self.depth.variance(values_at(self.depth.map, index_in(self.depth.map)))
            values[np.isnan(variance)] = np.nan
            values *= variance if self.is_weighted else 1.0
        if self.counts_pixels:
            values *= self.map.pixel_area / np.maximum(pixels.area, 1e-3 * self.map.pixel_area)
        return values, variance

    def has_data(self, vectors: np.ndarray) -> np.ndarray:
        """Whether the pixel in each direction has a value, and is not masked."""
        return self.has_value(vectors) & self.is_kept(vectors)

    def some_places(self) -> np.ndarray:
        """The directions of a sample of the pixels that have data, in no order."""
        index = np.random.default_rng(0).integers(self.size, size=SAMPLE)
        vectors = self.map.directions_at(index[has_values(self.map.column, index)])
        vectors = vectors[np.isfinite(vectors).all(axis=-1)]
        return vectors[self.is_kept(vectors)]

    def values_at(self, vectors: np.ndarray) -> np.ndarray:
        """Those of the pixels in these directions, masked or not."""
        values = sample(self.map, vectors)
        if self.depth is None or not self.is_weighted:
            return values
        return values * self.depth.variance(sample(self.depth.map, vectors))

    def has_value(self, vectors: np.ndarray) -> np.ndarray:
        return has_values(self.map.column, self.map.index_at(vectors))

    def is_kept(self, vectors: np.ndarray) -> np.ndarray:
        """Whether the mask and the weights keep each direction."""
        kept = np.ones(vectors.shape[:-1], bool)
        if self.depth is not None:
            kept &= ~np.isnan(self.depth.variance(sample(self.depth.map, vectors)))
        for mask in self.masks.values():
            kept &= mask.keeps(lambda other: other.index_at(vectors))
        return kept

    def is_flagged(self, vectors: np.ndarray) -> np.ndarray:
        if self.flag_mask is None:
            return np.zeros(vectors.shape[:-1], bool)
        return ~(sample(self.flag_mask, vectors) > 0.5)

    def cut_out(self, pixels: Pixels, plane: Plane, grid: Grid, dips_are_sought: bool) -> Cut:
        """The band on the grid, without its spikes. The `pixels` are those of `pixels_for`."""
        return self._resampled(
            pixels, *self.read(pixels, plane, grid), plane, grid, dips_are_sought
        )

    def cut_out_polarised(self, plane: Plane, grid: Grid) -> list[np.ndarray]:
        """The layers of Q and of U, referred to the plane's axes before any pixels are mixed."""
        assert self.polarised is not None
        pixels, (*maps, factors) = self.pixels_for(plane, grid), self.polarised
        (q, variance), (u, _) = (replace(self, map=own).read(pixels, plane, grid) for own in maps)
        turn = turn_to_north(plane, plane.deproject(pixels.x, pixels.y), self.map.to_icrs[:, 2])
        both = (factors[0] * q + 1j * factors[1] * u) / turn
        return [
            self._resampled(pixels, part.copy(), variance, plane, grid, True).layers
            for part in (both.real, both.imag)
        ]

    def fetch(self, places: Callable[[], np.ndarray]) -> None:
        """Bring some pixels from any bucket, in far fewer requests than a patch at a time."""
        maps = [self.map, *(own.map for own in (*self.masks.values(), self.depth) if own)]
        maps += self.polarised[:2] if self.polarised else ()
        columns = [own.column for own in maps if self.map.same_pixels(own)]
        if columns := [own for own in columns if isinstance(own.path, BucketPath)]:
            index = places()
            for column in columns:
                column.fetch(index)

    def places_for(self, planes: Iterable[Plane], grid: Grid) -> np.ndarray:
        """In the file, of all that some patches read."""
        return np.concatenate([self.pixels_for(plane, grid).place for plane in planes])

    def pixels_for(self, plane: Plane, grid: Grid) -> Pixels:
        reach = gridding.kernel_reach(self.smoothing(grid))
        return self.map.pixels_in(plane, grid.half_width + reach * grid.pixel)

    def _resampled(
        self,
        pixels: Pixels,
        values: np.ndarray,
        variance: np.ndarray | None,
        plane: Plane,
        grid: Grid,
        dips_are_sought: bool,
    ) -> Cut:
        sigma = self.smoothing(grid)
        layers = np.zeros((2 if self.depth is None else 3, grid.size, grid.size), np.float32)
        if math.isnan(level := _typical(values)):
            return Cut(layers, np.zeros((0, 3)))
        spikes = find_spikes(
            pixels.x, pixels.y, values, self.beam.narrowest, dips_are_sought, self.map.spacing
        )
        if len(spikes):
            values[spikes] = np.nan
            level = _typical(values)  # a value for missing data may have been the commonest
        # The mean is of no use, and a monopole would take up single precision.
        layers[:2] = gridding.resample(pixels, values, grid, sigma, level)
        np.maximum(layers[1], layers[1] > 0.98, out=layers[1])
        np.minimum(layers[1], 1, out=layers[1])
        self.match_psf(layers, plane, grid)
        if variance is not None:
            # Noise per unit area: small pixels average down.
            variance = variance * (pixels.area / (grid.pixel**2 * _typical(variance)))
            layers[2] = gridding.resample(pixels, variance, grid, sigma)[0]
        return Cut(layers, plane.deproject(pixels.x[spikes], pixels.y[spikes]), level)

    def match_psf(self, layers: np.ndarray, plane: Plane, grid: Grid) -> None:
        """Give the data of a `Cut` the PSF of the plane's centre all over, and one unit."""
        if not (self.drifts or np.iscomplexobj(self.beam.modes(np.zeros(1), np.zeros(1)))):
            return
        nodes = grid.to_offsets(np.linspace(0, grid.size - 1, psf_matching.NODES))
        vectors, turn = plane.deproject(*np.meshgrid(nodes, nodes)), self.to_patch(plane, grid)
        excess = turn @ (self.spread_at(vectors) - self.spread_at(plane.axes[2])) @ turn.T
        layers[0] = psf_matching.matched(
            layers[0],
            layers[1] > 0.5,
            self.beam_on(plane, grid),
            np.nan_to_num(excess),
            np.nan_to_num(self.gain_at(vectors), nan=1.0),
        )

    def _index_in(self, pixels: Pixels, plane: Plane, other: SkyMap) -> np.ndarray:
        if self.map.same_pixels(other):
            return pixels.place
        return other.index_at(plane.deproject(pixels.x, pixels.y))


def _typical(values: np.ndarray) -> float:
    """The median of a sample of the values; NaN if they are all missing."""
    for step in (257, 1):
        if len(known := values[::step][~np.isnan(values[::step])]):
            return median(known)
    return math.nan
