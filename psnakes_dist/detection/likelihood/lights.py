"""What a component adds to the bands' weighted maps: N⁻¹ times its profile in each."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.painting import unit_modes
from psnakes_dist.detection.likelihood.response import outward_maximum
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier, triangles

NEGLIGIBLE = 0.03  # standard errors; a subtraction reaches as far as it matters this much
CUT_EDGE = 0.15  # what the filter sees of a fine ripple that ends abruptly, over its height
KEPT_BYTES = 48 << 20  # of subtracted light, which saves making it again to put it back
LEAST_DISTINCT = 1e-3  # an eigenvalue of F's correlations; below it, single precision will not do


class Light(NamedTuple):
    """For unit flux: a block for each band, times its scale, from a row and a column on."""

    blocks: np.ndarray
    scales: np.ndarray
    row: int = 0
    column: int = 0


class Lights:
    """`planes` is the triangle of N⁻¹ between the bands' profiles, and `normal` a point's F."""

    def __init__(self, planes: np.ndarray, normal: np.ndarray, psf: PSF):
        self._planes, self._psf, self._kept, self._bytes = planes, psf, dict[Component, Light](), 0
        self._units = np.sqrt(np.maximum(normal.diagonal(), 1e-300))  # the S/N of unit fluxes
        self._least = max(np.linalg.eigvalsh(normal / np.outer(self._units, self._units))[0], 1e-12)
        self._is_white = len(planes) == 1 and not np.ptp(planes)

    def add(self, maps: np.ndarray, component: Component, flux: float) -> Light | None:
        """Add it with this flux. Returns its light, unless that was simply painted."""
        if self._is_white:
            flux *= self._planes.item(0) * (component.spectrum or self._psf.spectrum)[0]
            profiles.paint(maps[0], self._psf.profile_of(component), *component.disc, flux)
            return None
        if component not in self._kept:
            self._kept[component] = light = self._light(component)
            self._bytes += light.blocks.nbytes
            while self._bytes > KEPT_BYTES and len(self._kept) > 1:
                self.forget(next(iter(self._kept)))
        blocks, scales, row, column = light = self._kept[component]
        for band, scale in enumerate(scales.tolist()):
            profiles.add_block(maps[band], blocks[band], row, column, flux * scale)
        return light

    def forget(self, component: Component) -> None:
        """It will not be added again."""
        if component in self._kept:
            self._bytes -= self._kept.pop(component).blocks.nbytes

    def _light(self, component: Component) -> Light:
        psf, profile = self._psf, self._psf.profile_of(component)
        spectrum = self._units * (component.spectrum or psf.spectrum)
        size = math.sqrt(spectrum @ spectrum)
        least = NEGLIGIBLE * math.sqrt(self._least) / max(abs(component.flux) * size, 1e-300)
        widest = math.sqrt(profile.base + profile.growth.max() * component.radius**2)
        margin = int(profiles.SUPPORT * widest) + 2
        reach = len(self._tail) - int(self._tail.searchsorted(least)) + margin - 1
        is_small = reach**2 * widest * len(profile.shares) < math.prod(psf.shape) / 6
        if is_small and component.is_round:
            kernels = self._kernels_of(spectrum / size, reach + margin)
            origin = kernels.shape[1] // 2, kernels.shape[2] // 2
            made = [
                profiles.filtered_block(own, reach, profile, *component.disc, origin)
                for own in kernels
            ]
            return Light(np.array([own[0] for own in made]), size * self._units, *made[0][1:])
        # Single precision leaves 10⁻⁷ of the source.
        planes = self._scaled_planes
        modes = np.multiply.outer(
            (spectrum / size).astype(planes.dtype), unit_modes(component, psf)
        )
        return Light(fourier.mixed(planes, modes, psf.shape), size * self._units)

    def _kernels_of(self, spectrum: np.ndarray, half: int) -> np.ndarray:
        """N⁻¹ in real space times a spectrum, out to `half` from its origin in the middle."""
        down, across = (
            slice(max(size // 2 - half, 0), size // 2 + half + 1) for size in self._psf.shape
        )
        around, bands = self._kernels[:, down, across], len(spectrum)
        if bands == 1:
            return around * spectrum
        mixing = np.zeros((bands, len(around)))
        mixing[np.c_[:bands], triangles.planes(bands)] = spectrum
        return (mixing @ around.reshape(len(around), -1)).reshape(bands, *around.shape[1:])

    @cached_property
    def _scaled_planes(self) -> np.ndarray:
        """For fluxes in units of S/N."""
        products = triangles.triangle(np.outer(self._units, self._units))[:, None, None]
        return (self._planes / products).astype(
            np.float32 if self._least > LEAST_DISTINCT else float
        )

    @cached_property
    def _kernels(self) -> np.ndarray:
        """The same in real space, with the origin in the middle."""
        products = triangles.triangle(np.outer(self._units, self._units)).tolist()
        pairs = zip(self._planes, products, strict=True)
        kernels = np.array(
            [fourier.filtered(plane, 1 / own, self._psf.shape) for plane, own in pairs]
        )
        return np.fft.fftshift(kernels, axes=(1, 2))

    @cached_property
    def _tail(self) -> np.ndarray:
        """What a filter may see of a point's light beyond each distance, from far to near."""
        psf, tails = self._psf, []
        gain = profiles.profile_modes(psf.profile, psf.radius.lower, psf.shape)
        for plane, unit in zip(
            triangles.planes(len(self._units)).diagonal(), self._units, strict=True
        ):
            light, seen = (
                fourier.normalised(self._planes[plane], own, psf.shape, unit**-2)
                for own in (gain, gain**2)
            )
            tails += [CUT_EDGE * outward_maximum(light), outward_maximum(seen)]
        return np.max(tails, axis=0)[::-1]
