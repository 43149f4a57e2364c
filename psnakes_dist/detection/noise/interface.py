"""All that the search, the fits and the measurements see of the background."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import (
    Information,
    Likelihood,
    flux_error,
    snr_map,
)
from psnakes_dist.detection.likelihood.painting import quick_modes
from psnakes_dist.detection.noise.band_fits import Contaminant
from psnakes_dist.detection.noise.band_residuals import BandResiduals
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
    earlier: "Background | None" = None
    unexplained: float = 0.0  # the share of its filtered map's variance that has gone since
    loudest: float = 0.0  # the highest S/N that has, in that map's own units


@dataclass(frozen=True)
class Background:
    """The noise model of one pass: a weight for each mode, and a level for each place."""

    likelihood: Likelihood  # holds N⁻¹ times the data less `without`
    weight: np.ndarray  # of each mode of a profile: what subtracting one takes from the map
    peak_width: float  # of a typical source in the filtered map
    variance: np.ndarray  # of ν at each pixel, if that is measured with `weight` alone
    rms: np.ndarray | float  # its root
    excess: np.ndarray  # the factor of that variance that is emission
    gaussian: np.ndarray  # whether the background is Gaussian at each pixel
    information: Callable[[float], Information]  # by radius; kept, since compiled calls are slow
    without: Sequence[Component]  # the sources that it was measured without
    contaminants: Sequence[Contaminant]  # the other things that were taken out
    bands: np.ndarray  # their modes as it was measured: holes filled, and sources taken out
    inpainted: np.ndarray  # (band, pixel): what the holes were filled with
    noise_model: NoiseModel
    _pattern: np.ndarray | None  # the factor of `variance` that follows the depth
    _depth_is_given: bool
    _light: np.ndarray | None  # the modes of the profiles of `without`, if there are any
    _weighted_modes: np.ndarray
    _snr_maps: dict[float, np.ndarray]  # by radius: those that measuring it has made already

    @property
    def is_even(self) -> bool:
        """Whether the noise is the same all over."""
        return not isinstance(self.rms, np.ndarray)

    @property
    def is_smoothed(self) -> bool:
        """Whether the noise has been through a beam too, as in an interferometer's image."""
        return self.noise_model.whitening.uncertain_beam

    def local_snr(self, radius: float, weighted_modes: np.ndarray | None = None) -> np.ndarray:
        """The matched filter over the local noise; by default, of the map that was measured."""
        if weighted_modes is None and radius in self._snr_maps:
            return self._snr_maps[radius] / self.rms
        modes = self._weighted_modes if weighted_modes is None else weighted_modes
        return snr_map(modes, self.likelihood, radius) / self.rms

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
        return with_own_pattern(power, self._pattern, apodised, self.peak_width)

    def snr_with_sources(self, radius: float) -> np.ndarray:
        """The same, with the sources put back."""
        modes = None if self._light is None else self._light * self.weight + self._weighted_modes
        return self.local_snr(radius, modes)

    def typical_error(self, radius: float) -> float:
        """The error of a flux, in the patch's median noise."""
        return flux_error(self.likelihood, radius) * np.median(self.variance[::8, ::8]) ** 0.5

    def without_components(self, psf: PSF, subtracted: Sequence[Component]) -> BandResiduals:
        return BandResiduals(
            self.bands,
            self.noise_model.fitter,
            self._changes(subtracted),
            self.contaminants,
            psf,
        )

    def combined(self, psf: PSF, subtracted: Sequence[Component]) -> np.ndarray:
        """The modes of the bands' best combination, in which a source is its profile."""
        unweighted = self._weighted_modes * (1 / (self.weight + 1e-14 * self.weight.max()))
        changes = self._changes(subtracted)
        return unweighted + quick_modes(changes, psf) if changes else unweighted

    def _changes(self, subtracted: Sequence[Component]) -> list[Component]:
        same = set(self.without).intersection(subtracted)
        gone = [
            component._replace(flux=-component.flux)
            for component in subtracted
            if component not in same
        ]
        return [*(component for component in self.without if component not in same), *gone]
