"""The weight of each mode in each band, and all that follows from it alone.

A source adds flux · profile · rest_b · response_b to band b. So Σ_b rest_b response_b (N⁻¹d)_b is
all that the likelihood needs, and the search never sees how many bands there are.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.fisher import tabulate_radii
from psnakes_dist.detection.likelihood.matched_filter import RadiusTable
from psnakes_dist.detection.noise.band_fits import BandFitter
from psnakes_dist.detection.noise.spectra.cross_spectrum import estimate_whitening
from psnakes_dist.detection.noise.spectra.curves import rings_of
from psnakes_dist.detection.noise.spectra.mixing import Mix
from psnakes_dist.detection.noise.spectra.spectrum import Whitening, estimate_spectrum
from psnakes_dist.detection.noise.spectra.windows import leftover_of, quiet_window
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.profiles import profile_modes
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.model.backgrounds import WhiteBackground, evaluate

# A model serves another pass while it costs less than this share of S/N, over so many rings of
# equal information, and the filtered map's variance is within this factor of its own.
TOLERATED_LOSS, PARTS, SAME_LEVEL = 0.005, 10, 1.25


class _Filter(NamedTuple):
    gains: np.ndarray  # on each band's modes
    weight: np.ndarray


class NoiseModel:
    """Given, or estimated from the `modes`. It may serve several passes."""

    def __init__(
        self, modes: np.ndarray, apodised: ApodisedPatch, psf: PSF, first_look: bool = False
    ):
        """A `first_look` is only to take contaminants out, and is made in less time."""
        self._apodised, self._psf, self._modes = apodised, psf, modes
        self._is_quick = first_look and len(modes) > 1
        self.whitening = _whitening_of(modes, apodised, psf, self._is_quick)
        self.mix = self.whitening.mix

    @property
    def weight(self) -> np.ndarray:
        """What subtracting a profile takes from each mode of the weighted map."""
        return self._filter.weight

    @cached_property
    def table(self) -> RadiusTable:
        psf = self._psf
        return tabulate_radii(self.weight, psf.shape, psf.profile, psf.area, psf.table_range)

    @cached_property
    def precision(self) -> np.ndarray:
        """The triangle of N⁻¹."""
        return self.mix.precision()

    @cached_property
    def fitter(self) -> BandFitter:
        return BandFitter(self.precision, self._psf)

    def weighted(self, modes: np.ndarray) -> np.ndarray:
        """The modes of the one map that stands for all the bands."""
        return fourier.combined(self._filter.gains, np.arange(len(modes))[None], modes)[0]

    def whitened(self, modes: np.ndarray) -> np.ndarray:
        """A map of the sharpest band, with a flat spectrum in `whitening.passband`."""
        own = self.whitening
        if modes is self._modes and own.whitened is not None:
            return own.whitened
        return fourier.normalised(modes[self.mix.order[0]], own.gain, self._apodised.shape)

    def overfitting(self, spent: float) -> float:
        """The factor by which the filter's true variance exceeds what it shows on its own patch.

        Subtracting sources took `spent` of the filtered map's independent samples. And fitting q
        coefficients to each mode lowers the variance that is seen by 1 − q, and raises the true one
        by about 1 + q.
        """
        if not spent and np.isscalar(self.whitening.coefficients):
            return 1.0
        samples, q = self._freedom
        return (1 + q) / (1 - q) / (1 - min(spent / samples, 0.5))

    def suits(self, snr: np.ndarray) -> bool:
        """Whether a filtered map has so nearly the spectrum foreseen that no other would do better.

        If its power is r times that, a filter made for it has a variance of 1/⟨1/r⟩, and not ⟨r⟩.
        """
        # The beam's uncertainty follows the spectrum where this map shows nothing.
        if self.whitening.uncertain_beam or self._is_quick:
            return False
        left = leftover_of(snr, quiet_window(snr, self._apodised.usable))
        ring = rings_of(snr.shape, 6).ring
        power = (left.modes.real**2 + left.modes.imag**2) * fourier.mode_measure(snr.shape)
        foreseen = np.bincount(ring, (self._information * fourier.mode_measure(snr.shape)).ravel())
        foreseen = foreseen / foreseen.sum()
        part = np.minimum(((np.cumsum(foreseen) - foreseen / 2) * PARTS).astype(int), PARTS - 1)
        shares = np.bincount(part, foreseen)
        seen = np.bincount(part, np.bincount(ring, power.ravel())) / left.window_power
        loss = math.sqrt(seen.sum() * np.sum(shares**2 / np.maximum(seen, 1e-30))) - 1
        return loss < TOLERATED_LOSS and 1 / SAME_LEVEL < seen.sum() < SAME_LEVEL

    @cached_property
    def _information(self) -> np.ndarray:
        psf = self._psf
        return self.weight * profile_modes(psf.profile, psf.typical_radius, psf.shape) ** 2

    @cached_property
    def _freedom(self) -> tuple[float, float]:
        information = self._information
        total, squares = information.sum(), np.einsum("ij,ij", information, information)
        q = np.sum(np.minimum(self.whitening.coefficients, 0.5) * information) / total
        return float(2 * self._apodised.usable_share * total**2 / squares), float(q)

    @cached_property
    def _filter(self) -> _Filter:
        """The matched filter over bands, blind to each spectrum that is to be nulled."""
        mix, psf = self.mix, self._psf
        if len(mix.order) == 1:
            signal = mix.triangle * psf.response()
            return _Filter(signal * mix.triangle, signal[0] * signal[0])
        vectors = [
            mix.channels_of(psf.response(spectrum)) for spectrum in (*psf.nulled, psf.spectrum)
        ]
        for done, vector in enumerate(vectors[:-1], 1):  # Gram-Schmidt, mode by mode
            length = np.maximum(np.sum(vector**2, axis=0), 1e-300)
            for later in vectors[done:]:
                later -= vector * (np.sum(vector * later, axis=0) / length)
        own = vectors[-1]
        return _Filter(mix.gains_for(own), np.einsum("cyx,cyx->yx", own, own))


def _whitening_of(modes: np.ndarray, apodised: ApodisedPatch, psf: PSF, quick: bool) -> Whitening:
    transfers = psf.transfers
    if len(modes) > 1:
        return estimate_whitening(modes, apodised, transfers, quick)
    if (power := given_power(apodised, psf)) is None:
        return estimate_spectrum(modes[0], apodised, transfers)
    root = np.sqrt(transfers.trust / power)
    return Whitening(Mix(root), 0.0, root[0], transfers.passband[0], None)


def given_power(apodised: ApodisedPatch, psf: PSF) -> np.ndarray | None:
    if apodised.noise is None:
        return None
    if isinstance(apodised.noise, WhiteBackground) and psf.beam is None:
        return np.array(apodised.noise.rms**2.0)
    return (
        evaluate(apodised.noise, fourier.frequencies(apodised.shape)[2])
        * psf.transfers.smoothing[0] ** 2
    )
