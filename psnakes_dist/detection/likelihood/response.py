"""One matched filter, and what it makes of a source, in one model of the noise."""

import math
from functools import cache, cached_property, partial

import numpy as np

from psnakes_dist.detection.likelihood.fisher import tabulate_radii
from psnakes_dist.detection.likelihood.matched_filter import (
    NO_MAP,
    Likelihood,
    information,
    peak_width,
)
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled


class Response:
    """A matched filter, with this `weight` on each mode of a profile, in the typical noise."""

    def __init__(self, weight: np.ndarray, psf: PSF):
        self.weight, self.psf, self._shape = weight, psf, psf.shape
        table = tabulate_radii(weight, psf.shape, psf.profile, psf.area, psf.table_range)
        self.likelihood = Likelihood(NO_MAP, psf.profile, table, 1.0)
        # By radius. The answers are kept, since compiled calls are slow.
        self.information = cache(partial(information, self.likelihood))
        self.peak_width = peak_width(self.information(psf.typical_radius))

    @cached_property
    def kernel(self) -> np.ndarray | None:
        """N⁻¹ in real space, or None for white noise."""
        return fourier.filtered(self.weight, 1.0, self._shape) if np.ptp(self.weight) else None

    @cached_property
    def profile(self) -> np.ndarray:
        """The filtered map of a typical source at the origin, with a peak of 1."""
        modes, error = self._profile_of(self.psf.typical_radius)
        return fourier.normalised(self.weight, modes**2, self._shape, error**2)

    @cached_property
    def envelope(self) -> np.ndarray:
        """A bound on the profile at each distance, moved out to cover its derivatives too."""
        return np.concatenate([np.ones(round(self.peak_width)), outward_maximum(self.profile)])

    @cached_property
    def information_by_mode(self) -> np.ndarray:
        """On a typical source's flux."""
        return self.weight * self._profile_of(self.psf.typical_radius)[0] ** 2

    def snr_map(self, weighted_modes: np.ndarray, radius: float) -> np.ndarray:
        """The matched filter: ν at every pixel, in single precision, for sources of one radius."""
        gain, error = self._profile_of(radius)
        return fourier.normalised(weighted_modes, gain, self._shape, error)

    def flux_error(self, radius: float) -> float:
        known = self.information(radius)
        return known.area / known.nisnr

    def reach(self, share: float) -> int:
        """The distance beyond which a source, or a shift of it, leaves under `share` of its S/N."""
        return int(len(self.envelope) - self.envelope[::-1].searchsorted(share))

    def _profile_of(self, radius: float) -> tuple[np.ndarray, float]:
        """Its modes, and the error of its flux."""
        return profiles.profile_modes(self.psf.profile, radius, self._shape), self.flux_error(
            radius
        )


@compiled
def outward_maximum(image: np.ndarray) -> np.ndarray:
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
