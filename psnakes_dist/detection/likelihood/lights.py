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
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.inversion import inverse

NEGLIGIBLE = 0.03  # standard errors; a subtraction reaches as far as it matters this much
CUT_EDGE = 0.15  # what the filter sees of a fine ripple that ends abruptly, over its height
KEPT_BYTES = 48 << 20  # of subtracted light, which saves making it again to put it back
LARGEST_GAIN = 100.0  # with bands that are more alike, single precision will not do


class Block(NamedTuple):
    """What unit flux adds to one band: `scale` times the values, from a row and a column on."""

    band: int
    scale: float
    values: np.ndarray
    row: int = 0
    column: int = 0

    def add_to(self, image: np.ndarray, flux: float) -> None:
        profiles.add_block(image, self.values, self.row, self.column, flux * self.scale)


class Lights:
    """`planes` is the triangle of N⁻¹ between the bands' profiles, and `normal` a point's F."""

    def __init__(self, planes: np.ndarray, normal: np.ndarray, psf: PSF):
        self._planes, self._psf, self._kept, self._bytes = (
            planes,
            psf,
            dict[Component, list[Block]](),
            0,
        )
        self._units = np.sqrt(np.maximum(normal.diagonal(), 1e-300))  # the S/N of unit fluxes
        # What an error in one band's ρ does to a fit of them all, over what it does to that band's.
        self._gains = np.sqrt(inverse(normal, 1e-12).diagonal() * normal.diagonal())
        self._products = triangles.triangle(np.outer(self._units, self._units))
        self._where = triangles.planes(len(normal))
        self._is_white = len(planes) == 1 and not np.ptp(planes)

    def add(self, maps: np.ndarray, component: Component, flux: float) -> list[Block]:
        """Add it with this flux. Returns its light, unless that was simply painted."""
        if self._is_white:
            flux *= self._planes.item(0) * (component.spectrum or self._psf.spectrum)[0]
            profiles.paint(maps[0], self._psf.profile_of(component), *component.disc, flux)
            return []
        if component not in self._kept:
            self._kept[component] = light = self._light(component)
            self._bytes += sum(block.values.nbytes for block in light)
            while self._bytes > KEPT_BYTES and len(self._kept) > 1:
                self.forget(next(iter(self._kept)))
        for block in self._kept[component]:
            block.add_to(maps[block.band], flux)
        return self._kept[component]

    def forget(self, component: Component) -> None:
        """It will not be added again."""
        self._bytes -= sum(block.values.nbytes for block in self._kept.pop(component, ()))

    def _light(self, component: Component) -> list[Block]:
        """In each band as far as it matters, which a narrow beam or a low flux makes not far."""
        psf, profile = self._psf, self._psf.profile_of(component)
        spectrum = self._units * (component.spectrum or psf.spectrum)
        size = math.sqrt(spectrum @ spectrum)
        spectrum, scales = spectrum / size, (size * self._units).tolist()
        least = NEGLIGIBLE / (self._gains[:, None] * max(abs(component.flux) * size, 1e-300))
        widest = math.sqrt(profile.base + profile.growth.max() * component.radius**2)
        margin, blocks, whole = int(profiles.SUPPORT * widest) + 1, list[Block](), list[int]()
        for band, faint in enumerate(
            np.sum(np.abs(spectrum) @ self._tails > least, axis=1).tolist()
        ):
            reach = faint + margin
            is_small = reach**2 * widest * len(profile.shares) < math.prod(psf.shape) / 6
            if component.is_round and is_small and reach + margin < self._kernels.shape[1] // 2:
                kernel, origin = (
                    self._kernel_of(band, spectrum, reach + margin + 1),
                    reach + margin + 1,
                )
                made = profiles.filtered_block(kernel, reach, profile, *component.disc, origin)
                blocks.append(Block(band, scales[band], *made))
            else:
                whole.append(band)
        if whole:  # single precision leaves 10⁻⁷ of the source
            planes, modes = self._scaled_planes, unit_modes(component, psf)
            for band in whole:
                gain = _mixed(planes, self._where[band], spectrum.astype(planes.dtype))
                values = fourier.filtered(
                    modes.astype(np.result_type(modes, gain), copy=False), gain, psf.shape
                )
                blocks.append(Block(band, scales[band], values))
        return blocks

    def _kernel_of(self, band: int, spectrum: np.ndarray, half: int) -> np.ndarray:
        """What a spectrum adds to a band through N⁻¹, out to `half` from its origin."""
        middle = self._kernels.shape[1] // 2
        around = slice(middle - half, middle + half + 1)
        return _mixed(self._kernels[:, around, around], self._where[band], spectrum)

    @cached_property
    def _scaled_planes(self) -> np.ndarray:
        """For fluxes in units of S/N."""
        planes = np.empty(
            self._planes.shape, np.float32 if self._gains.max() < LARGEST_GAIN else float
        )
        return np.divide(
            self._planes, self._products[:, None, None], out=planes, casting="same_kind"
        )

    @cached_property
    def _kernels(self) -> np.ndarray:
        """The same in real space, as far as a block may need it, with the origin in the middle."""
        shape, half = self._psf.shape, min(self._psf.shape) // 3
        around = np.ix_(*[np.arange(-half, half + 1)] * 2)
        pairs = zip(self._planes, self._products.tolist(), strict=True)
        return np.array([fourier.filtered(plane, 1 / own, shape)[around] for plane, own in pairs])

    @cached_property
    def _tails(self) -> np.ndarray:
        """(band, band, distance): what a filter may see of a point's light there and beyond."""
        psf, tails = self._psf, []
        gain = profiles.profile_modes(psf.profile, psf.radius.lower, psf.shape)
        for plane, product in zip(self._planes, self._products.tolist(), strict=True):
            light, seen = (
                outward_maximum(fourier.normalised(plane, own, psf.shape, 1 / product))
                for own in (gain, gain**2)
            )
            tails.append(np.maximum(CUT_EDGE * light, seen))
        return np.array(tails)[self._where]


@compiled
def _mixed(images: np.ndarray, which: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The sum of some of the images, each times its factor."""
    total = np.zeros(images.shape[1:], images.dtype)
    for y in range(len(total)):
        for at, image in enumerate(which):
            profiles.add_scaled(total[y], images[image, y], factors[at])
    return total
