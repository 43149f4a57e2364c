"""What a component does to the weighted map, in one model of the noise."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.painting import unit_modes
from psnakes_dist.detection.noise.interface import Background
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled

NEGLIGIBLE = 0.03  # standard errors; a subtraction reaches as far as it matters this much
CUT_EDGE = 0.15  # what the filter sees of a fine ripple that ends abruptly, over its height
KEPT_BYTES = 48 << 20  # of subtracted light, which saves making it again to put it back


class Light(NamedTuple):
    """N⁻¹ times a component of unit flux: `scale` times a block, from a row and a column on."""

    block: np.ndarray
    row: int
    column: int
    scale: float = 1.0


class Response:
    """It serves every background that has the same `weight`."""

    def __init__(self, background: Background, psf: PSF):
        self.weight, self._psf, self._shape = background.weight, psf, psf.shape
        self._peak_width, self._most_growth = background.peak_width, psf.profile.growth.max()
        self.information = background.information  # in the patch's typical noise
        self._lights, self._kept_bytes = dict[Component, Light](), 0

    @cached_property
    def kernel(self) -> np.ndarray | None:
        """N⁻¹ in real space, or None for white noise."""
        return fourier.filtered(self.weight, 1.0, self._shape) if np.ptp(self.weight) else None

    @cached_property
    def profile(self) -> np.ndarray:
        """The filtered map of a typical source at the origin, with a peak of 1."""
        modes, error = self._profile_of(self._psf.typical_radius)
        return fourier.normalised(self.weight, modes**2, self._shape, error**2)

    @cached_property
    def envelope(self) -> np.ndarray:
        """A bound on the profile at each distance, moved out to cover its derivatives too."""
        return np.concatenate([np.ones(round(self._peak_width)), _outward_maximum(self.profile)])

    def flux_error(self, radius: float) -> float:
        known = self.information(radius)
        return known.area / known.nisnr

    def reach(self, share: float) -> int:
        """The distance beyond which a source, or a shift of it, leaves under `share` of its S/N."""
        return int(len(self.envelope) - self.envelope[::-1].searchsorted(share))

    def add(self, weighted: np.ndarray, component: Component, sign: float) -> None:
        if self.kernel is None:
            flux = sign * component.flux * self.weight[0, 0]
            profiles.paint(weighted, self._psf.profile, *component.disc, flux)
            return
        if component not in self._lights:
            self._lights[component] = light = self._light(component, self.kernel)
            self._kept_bytes += light.block.nbytes
            while self._kept_bytes > KEPT_BYTES and len(self._lights) > 1:
                self.forget(next(iter(self._lights)))
        block, row, column, scale = self._lights[component]
        profiles.add_block(weighted, block, row, column, sign * component.flux * scale)

    def forget(self, component: Component) -> None:
        """It will not be added again."""
        if component in self._lights:
            self._kept_bytes -= self._lights.pop(component).block.nbytes

    def _light(self, component: Component, kernel: np.ndarray) -> Light:
        profile, (x, y, radius, flux) = self._psf.profile, component[:4]
        least = NEGLIGIBLE / max(abs(flux), 1e-300)
        faint = max(
            len(self._tail) - int(self._tail.searchsorted(least / CUT_EDGE)),
            self.reach(least * self.flux_error(self._psf.typical_radius)),
        )
        widest = math.sqrt(profile.base + self._most_growth * radius**2)
        reach = int(faint + profiles.SUPPORT * widest) + 1
        if component.is_round and reach**2 * widest * len(profile.shares) < kernel.size / 6:
            return Light(*profiles.filtered_block(kernel, reach, profile, x, y, radius))
        # Single precision leaves 10⁻⁷ of the source, if the weight is kept within its range.
        (weight, scale), modes = self._scaled_weight, unit_modes(component, self._psf)
        return Light(fourier.filtered(modes, weight, self._shape), 0, 0, scale)

    @cached_property
    def _scaled_weight(self) -> tuple[np.ndarray, float]:
        scale = float(self.weight.max())
        return (self.weight / scale).astype(np.float32), scale

    @cached_property
    def _tail(self) -> np.ndarray:
        """The height of a point's light, in S/N for unit flux, from far to near."""
        modes, error = self._profile_of(self._psf.radius.lower)
        light = fourier.normalised(self.weight, modes, self._shape, error**2)
        return _outward_maximum(light)[::-1] / error

    def _profile_of(self, radius: float) -> tuple[np.ndarray, float]:
        """Its modes, and the error of its flux."""
        return profiles.profile_modes(self._psf.profile, radius, self._shape), self.flux_error(
            radius
        )


@compiled
def _outward_maximum(image: np.ndarray) -> np.ndarray:
    """The largest |value| at or beyond each whole distance from the origin of a periodic map."""
    rows, columns = image.shape
    envelope = np.zeros(int(math.hypot(rows, columns) / 2) + 2)
    for y in range(rows // 2 + 1):
        for x in range(columns // 2 + 1):
            ring = int(math.sqrt(y * y + x * x) + 0.5)
            envelope[ring] = max(envelope[ring], abs(image[y, x]), abs(image[y, -x]))
    for ring in range(len(envelope) - 2, -1, -1):
        envelope[ring] = max(envelope[ring], envelope[ring + 1])
    return envelope
