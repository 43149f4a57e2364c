"""Sources as they stand in a map, at any directions."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates

from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import Beam, GaussianBeam, gaussian_transfer
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.model.psf.shaped_beams import spread_by
from psnakes_dist.model.templates import Mixture
from psnakes_dist.sky.geometry.frames import chord, local_axes, rotate, to_angles
from psnakes_dist.sky.geometry.grid_tiling import FAR
from psnakes_dist.sky.geometry.pixel_grid import PixelGrid
from psnakes_dist.sky.maps.pieces import within_reach

REACH = 6.0  # standard deviations
# A measured beam has wings. It is drawn on so many pixels of so many sigmas, and interpolated.
SIDE, STEP = 160, 0.4
LINK = 0.7  # standard deviations between the links of a chain


@dataclass(frozen=True)
class Painter:
    """Sources with fluxes in the map's unit times steradians. Angles are in radians.

    Each is the template, scaled by its `squared_radius`, seen through the beam. That may be a
    little below zero, for a source that was fitted as narrower than the beam.
    """

    vectors: np.ndarray
    flux: np.ndarray
    squared_radius: np.ndarray
    template: Mixture
    beam: Beam
    to_icrs: np.ndarray  # of the frame that the beam's angle refers to
    pixel_area: float
    grid: PixelGrid | None = None  # if the beam is fixed on it; sizes are then in its plane
    filter: MapFilter | None = None  # whose round part the sources go through
    spreads: np.ndarray | None = None  # (source, 2, 2): what a drift adds to the beam at each

    def at(self, directions: np.ndarray) -> np.ndarray:
        """The sum of all the sources in each direction."""
        total = np.zeros(len(directions))
        points = self._points(directions)
        for source, hit in within_reach(self._centres, self._reach, points):
            total[hit] += self.flux[source] * self._profile(source, points[hit])
        return total

    @cached_property
    def _centres(self) -> np.ndarray:
        return self._points(self.vectors)

    def _points(self, vectors: np.ndarray) -> np.ndarray:
        """In a space where distance is what the beam depends on."""
        if self.grid is None:
            return vectors
        return np.nan_to_num(np.transpose(self.grid.flat(*self.grid.places(vectors))), nan=FAR)

    def _offsets(self, source: int, points: np.ndarray) -> np.ndarray:
        """To the east and to the north."""
        if self.grid is not None:
            cos, sin = math.cos(self.grid.north), math.sin(self.grid.north)
            return np.array([[cos, -sin], [sin, cos]]) @ (points - self._centres[source]).T
        axes = local_axes(*to_angles(rotate(self.to_icrs.T, self.vectors[source]))) @ self.to_icrs.T
        return rotate(axes, points).T[:2]

    @cached_property
    def _reach(self) -> np.ndarray:
        beam = self.beam
        is_plain = self.filter is None and self.spreads is None
        own = (
            REACH * beam.major
            if isinstance(beam, GaussianBeam) and is_plain
            else SIDE * STEP / 2 * beam.sigma
        )
        grown = REACH**2 * np.maximum(self.squared_radius, 0) * self.template.variances.max()
        return chord(np.sqrt(own**2 + grown + 4 * self.pixel_area))

    def _profile(self, source: int, directions: np.ndarray) -> np.ndarray:
        east, north = self._offsets(source, directions)
        blurs = self.squared_radius[source] * self.template.variances
        if self.beam.area(max(blurs.min(), 0)) < self.pixel_area:
            # Too narrow for the pixels to sample: all of its flux falls in the nearest one.
            squared = east**2 + north**2
            return ((squared == squared.min()) & (squared < self.pixel_area)) / self.pixel_area
        beam = self.beam if self.spreads is None else spread_by(self.beam, self.spreads[source])
        shapes = [_blurred_beam(beam, self.filter, blur, east, north) for blur in blurs]
        return self.template.shares @ np.array(shapes)


def as_round(
    vectors: np.ndarray, flux: np.ndarray, spreads: np.ndarray, beam_sigma: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaussians with these covariances in (east, north), as directions, fluxes and variances.

    An ellipse becomes a chain of round ones, so close that any beam hides the links.
    """
    variances, axes = np.linalg.eigh(spreads)
    length = np.sqrt(variances[:, 1] - variances[:, 0])
    step = LINK * np.minimum(length, np.sqrt(np.maximum(variances[:, 0], 0) + beam_sigma**2))
    half = np.ceil(REACH * length / np.maximum(step, 1e-300)).astype(int)
    source = np.repeat(np.arange(len(flux)), 2 * half + 1)
    offset = (np.arange(len(source)) - (np.cumsum(2 * half + 1) - half - 1)[source]) * step[source]
    share = np.exp(-0.5 * (offset / np.maximum(length[source], 1e-300)) ** 2)
    share /= np.bincount(source, share)[source]
    along = np.einsum("ni,nij->nj", axes[:, :, 1], local_axes(*to_angles(vectors))[:, :2])
    places = np.cos(offset)[:, None] * vectors[source] + np.sin(offset)[:, None] * along[source]
    return places, flux[source] * share, variances[source, 0]


def _blurred_beam(
    beam: Beam, passed: MapFilter | None, blur: float, east: np.ndarray, north: np.ndarray
) -> np.ndarray:
    if isinstance(beam, GaussianBeam) and passed is None:
        wide = beam.blurred(max(blur, -0.75 * beam.minor**2))
        along = north * math.cos(beam.angle) + east * math.sin(beam.angle)
        across = east * math.cos(beam.angle) - north * math.sin(beam.angle)
        return np.exp(-0.5 * ((along / wide.major) ** 2 + (across / wide.minor) ** 2)) / wide.area()
    step = STEP * math.sqrt(beam.narrowest**2 + max(blur, 0))
    eta_y, eta_x, eta = (own / step for own in fourier.frequencies((SIDE, SIDE)))
    modes = beam.modes(eta_y, eta_x) * gaussian_transfer(max(blur, 0), eta)
    if passed is not None:
        modes = modes * passed.round_part(eta)
    picture = np.fft.fftshift(np.fft.irfft2(modes)) / step**2
    return map_coordinates(picture, np.array([north, east]) / step + SIDE // 2)
