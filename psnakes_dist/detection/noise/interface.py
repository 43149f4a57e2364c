"""All that the search, the fits and the measurements see of the background."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.band_weights import in_filter
from psnakes_dist.detection.likelihood.response import Response
from psnakes_dist.detection.noise.filter_bank import COMMON
from psnakes_dist.detection.noise.local_noise import with_own_pattern
from psnakes_dist.detection.noise.noise_model import NoiseModel
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.psf import PSF

GAUSSIAN_EXCESS = 1.5  # where emission has raised the variance by more, it is called non-Gaussian


class Known(NamedTuple):
    """What an earlier pass leaves for the next."""

    components: Sequence[Component] = ()
    spent: float = 0.0  # the noise that subtracting them takes along, in independent samples
    earlier: "Noise | None" = None
    unexplained: float = 0.0  # the share of its filtered map's variance that has gone since
    loudest: float = 0.0  # the highest S/N that has, in that map's own units


@dataclass(frozen=True)
class Noise:
    """What one pass has measured: a weight for each mode, and each filter's level at each place."""

    model: NoiseModel
    backgrounds: Sequence["Background"]  # one for each of its filters
    without: Sequence[Component]  # the sources that it was measured without
    bands: np.ndarray  # their modes as it was measured: holes filled, and sources taken out
    inpainted: np.ndarray  # (band, pixel): what the holes were filled with
    weighted_modes: np.ndarray  # N⁻¹ times those, for each band
    light: np.ndarray | None  # the `band_modes` of `without`, if there are any
    is_provisional: bool = False  # the model does not suit the bands, so another pass is due

    @property
    def is_even(self) -> bool:
        return all(background.is_even for background in self.backgrounds)

    def highest_snr(self) -> np.ndarray:
        """The local S/N of a typical source, in the best of the filters, with all put back."""
        first, modes = self.backgrounds[0], self.weighted_modes
        if self.light is not None:
            modes = modes + self.model.weights.of_profiles(self.light)
        maps = (
            own.local_snr(own.psf.typical_radius, in_filter(own.spectrum, modes))
            for own in self.backgrounds
            if own.psf is first.psf
        )
        return reduce(np.maximum, maps)

    def changes(self, subtracted: Sequence[Component]) -> list[Component]:
        """What to add to `bands`, so that they lack these components and no others."""
        same = set(self.without).intersection(subtracted)
        gone = [own._replace(flux=-own.flux) for own in subtracted if own not in same]
        return [*(own for own in self.without if own not in same), *gone]


@dataclass(frozen=True, eq=False)
class Background:
    """The noise as one filter sees it."""

    spectrum: tuple[float, ...]  # these three as in `Filter`
    response: Response
    share: float
    variance: np.ndarray  # of ν at each pixel, if that is measured with the weights alone
    rms: np.ndarray | float  # its root
    excess: np.ndarray  # the factor of that variance that is emission
    is_smoothed: bool  # whether the noise has been through a beam, as in an interferometer's image
    _pattern: np.ndarray | None  # the factor of `variance` that follows the depth
    _depth_is_given: bool
    _weighted_modes: np.ndarray
    _snr_maps: dict[float, np.ndarray]  # by radius: those that measuring it has made already

    @property
    def psf(self) -> PSF:
        return self.response.psf

    @property
    def is_even(self) -> bool:
        """Whether the noise is the same all over."""
        return not isinstance(self.rms, np.ndarray)

    @property
    def is_common(self) -> bool:
        """Whether it is the filter of many sources."""
        return self.share > COMMON

    @cached_property
    def gaussian(self) -> np.ndarray:
        """Whether the background is Gaussian at each pixel."""
        return self.excess <= GAUSSIAN_EXCESS

    def local_snr(self, radius: float, weighted_modes: np.ndarray | None = None) -> np.ndarray:
        """The matched filter over the local noise; by default, of the map that was measured."""
        if weighted_modes is None and radius in self._snr_maps:
            return self._snr_maps[radius] / self.rms
        modes = self._weighted_modes if weighted_modes is None else weighted_modes
        return self.response.snr_map(modes, radius) / self.rms

    @cached_property
    def loudness(self) -> np.ndarray:
        """The factor of the variance that may be emission. A depth read from the data may be so."""
        return (
            self.excess
            if self._depth_is_given or self._pattern is None
            else self.excess * np.maximum(self._pattern, 1)
        )

    def over_local_noise(self, power: np.ndarray, apodised: ApodisedPatch) -> np.ndarray:
        """The `power` of a coarser filter, to within a constant factor."""
        power = power / self.rms**2
        # A depth that was read from the data may be emission, which is loud on large scales too.
        if self._pattern is None or not self._depth_is_given:
            return power
        return with_own_pattern(power, self._pattern, apodised, self.response.peak_width)

    def typical_error(self, radius: float) -> float:
        """The error of a flux, in the patch's median noise."""
        return self.response.flux_error(radius) * np.median(self.variance[::8, ::8]) ** 0.5
