"""The likelihood of a source with any flux in each band.

With ρ the bands' weighted maps summed over its profile, and F their normal matrix, fluxes f have
ln L = fᵀρ − fᵀFf/2. So the matched filter for any one spectrum is a sum of those maps.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from psnakes_dist.detection.likelihood.couplings import Couplings
from psnakes_dist.detection.likelihood.lights import Lights
from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.likelihood.painting import band_modes, quick_modes, unit_modes
from psnakes_dist.detection.likelihood.response import Response
from psnakes_dist.detection.observation.component import Component, Parts
from psnakes_dist.detection.observation.ellipses import derivatives
from psnakes_dist.detection.observation.profiles import profile_modes
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier, triangles

KEPT_RESPONSES = 32  # each holds three maps


class BandWeights:
    """For the noise whose inverse has the triangle `precision`."""

    def __init__(self, precision: np.ndarray, psf: PSF):
        self.psf, self._precision, self._bands = psf, precision, len(psf.spectrum)
        self._pairs = np.tril_indices(self._bands)
        self._planes = np.empty(precision.shape)  # N⁻¹ between the bands' profiles
        for plane, own, one, other in zip(self._planes, precision, *self._pairs, strict=True):
            np.multiply(own * psf.rest[one], psf.rest[other], out=plane)
        self._responses = dict[tuple[float, ...], Response]()
        self._latest: tuple[Parts, np.ndarray] | None = None
        self.sought = Response(self.weight(psf.spectrum), psf)

    def weighted(self, modes: np.ndarray) -> np.ndarray:
        """The modes of the weighted maps, from those of the bands."""
        weighted = fourier.combined(self._precision, triangles.planes(self._bands), modes)
        return np.multiply(weighted, self.psf.rest, out=weighted)

    def weight(self, spectrum: Sequence[float]) -> np.ndarray:
        """What subtracting a profile with this spectrum takes from each mode of its own filter."""
        one, other = self._pairs
        factors = np.outer(spectrum, spectrum)[one, other] * np.where(one == other, 1, 2)
        weight = in_filter(factors, self._planes)
        return np.maximum(weight, 0)

    def response(self, spectrum: tuple[float, ...]) -> Response:
        """The matched filter for the template with this spectrum."""
        own = self._responses.pop(spectrum, None) or Response(self.weight(spectrum), self.psf)
        self._responses[spectrum] = own
        if len(self._responses) > KEPT_RESPONSES:
            del self._responses[next(iter(self._responses))]
        return own

    def seen(self, maps: np.ndarray, parts: Parts) -> np.ndarray:
        """ρ, for a profile of unit flux that has these parts."""
        seen = np.zeros(self._bands)
        for own, share in zip(parts, _shares(parts), strict=True):
            if own.is_round:
                seen += share * sums(maps, self.psf.profile_of(own), np.array([own.disc]))[0]
            else:
                spread = own.spread(self.psf.profile.base)
                seen += [share * derivatives(band, *own.place, spread)[0, 0] for band in maps]
        return seen

    def normal(self, parts: Parts, others: Parts = ()) -> np.ndarray:
        """F, for that profile; or its terms between that and another."""
        first, psf = parts[0], self.psf
        if others or len(parts) > 1 or not first.is_round:
            own = self._modes_of(parts)
            return self._normal((own * (self._modes_of(others) if others else own).conj()).real)
        if first.is_contaminant or (psf.points and abs(first.radius - psf.radius.lower) < 1e-9):
            return self.point_normal
        return self._normal(profile_modes(psf.profile, first.radius, psf.shape) ** 2)

    @cached_property
    def point_normal(self) -> np.ndarray:
        return self._normal(profile_modes(self.psf.point, 0.0, self.psf.shape) ** 2)

    def angle_between(self, one: Component, other: Component) -> float:
        """Of their spectra: the share of a point's S/N that changing one for the other moves."""
        sought, normal = np.array(self.psf.spectrum), self.point_normal
        change = np.subtract(one.spectrum or sought, other.spectrum or sought)
        return math.sqrt(max(change @ normal @ change, 0) / (sought @ normal @ sought))

    @cached_property
    def couplings(self) -> Couplings:
        return Couplings(self._planes, self.psf)

    @cached_property
    def lights(self) -> Lights:
        return Lights(self._planes, self.point_normal, self.psf)

    def forget_lights(self) -> None:
        """Other weights are about to be made, and need the memory."""
        self.__dict__.pop("lights", None)

    def modes_of(self, components: Parts) -> np.ndarray:
        """What they add to the modes of the weighted maps. The filters ask for it in turn."""
        if self._bands == 1 and not any(own.spectrum for own in components):
            return self._planes * self.psf.spectrum[0] * quick_modes(components, self.psf)
        if self._latest is None or self._latest[0] != components:
            self._latest = components, self.of_profiles(band_modes(components, self.psf))
        return self._latest[1]

    def of_profiles(self, modes: np.ndarray) -> np.ndarray:
        """The same, from their `band_modes`."""
        return fourier.combined(self._planes, triangles.planes(self._bands), modes)

    def _modes_of(self, parts: Parts) -> np.ndarray:
        shares = zip(parts, _shares(parts), strict=True)
        return np.sum([share * unit_modes(own, self.psf) for own, share in shares], 0, complex)

    def _normal(self, power: np.ndarray) -> np.ndarray:
        measured = power * fourier.mode_measure(self.psf.shape)
        return triangles.square(self._planes.reshape(len(self._planes), -1) @ measured.ravel())


def in_filter(spectrum: Sequence[float], bands: np.ndarray) -> np.ndarray:
    """The weighted map of a spectrum, or its modes, from the bands'. One band's is not copied."""
    if tuple(spectrum) == (1.0,):
        return bands[0]
    flat = bands.view(float).reshape(len(bands), -1)
    return np.dot(spectrum, flat).view(bands.dtype).reshape(bands.shape[1:])


def _shares(parts: Parts) -> list[float]:
    total = sum(own.flux for own in parts)
    return [own.flux / total for own in parts] if len(parts) > 1 else [1.0]
