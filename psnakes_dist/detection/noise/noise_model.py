"""The weight of each mode in each band, and all that follows from it alone."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.band_weights import BandWeights
from psnakes_dist.detection.likelihood.response import Response
from psnakes_dist.detection.noise.filter_bank import FilterBank, filter_bank
from psnakes_dist.detection.noise.spectra.cross_spectrum import estimate_whitening
from psnakes_dist.detection.noise.spectra.curves import rings_of
from psnakes_dist.detection.noise.spectra.mixing import Mix
from psnakes_dist.detection.noise.spectra.spectrum import Whitening, estimate_spectrum
from psnakes_dist.detection.noise.spectra.windows import leftover_of, quiet_window
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier, triangles
from psnakes_dist.model.backgrounds import WhiteBackground, evaluate

# A model serves another pass while it costs less than this share of S/N, over so many rings of
# equal information, and the filtered map's variance is within this factor of its own.
TOLERATED_LOSS, PARTS, SAME_LEVEL = 0.005, 10, 1.25


class Filter(NamedTuple):
    """A matched filter for one spectrum."""

    spectrum: tuple[float, ...]
    response: Response
    share: float  # of the sources, or of the contaminants, that it is the nearest filter to


class NoiseModel:
    """Given, or estimated from the `modes`. It may serve several passes."""

    def __init__(self, modes: np.ndarray, apodised: ApodisedPatch, psf: PSF):
        self._apodised, self._psf, self._modes = apodised, psf, modes
        self.whitening = _whitening_of(modes, apodised, psf)
        self.mix = self.whitening.mix

    @cached_property
    def precision(self) -> np.ndarray:
        """The triangle of N⁻¹."""
        return self.mix.precision()

    @cached_property
    def weights(self) -> BandWeights:
        """Blind, in each mode, to each spectrum that is to be nulled."""
        mix, psf, precision = self.mix, self._psf, self.precision
        vectors = [mix.channels_of(psf.response(spectrum)) for spectrum in psf.nulled]
        for done, vector in enumerate(vectors, 1):  # Gram-Schmidt
            vector /= np.sqrt(np.maximum(np.sum(vector**2, axis=0), 1e-300))
            for later in vectors[done:]:
                later -= vector * np.sum(vector * later, axis=0)
            gains = mix.gains_for(vector)
            precision = precision - triangles.triangle(gains[:, None] * gains)
        return BandWeights(precision, psf)

    @cached_property
    def bank(self) -> FilterBank:
        """For the sources, or for their contaminants if those are sought."""
        psf = self._psf
        normal, sought = self.weights.point_normal, np.array(psf.spectrum)
        return filter_bank(psf.spectrum_prior, normal, sought, psf.of_contaminants is None)

    @cached_property
    def filters(self) -> list[Filter]:
        """Those that the patch is searched with. The first has the spectrum that is sought."""
        psf, weights, points = self._psf, self.weights, self._psf.of_contaminants
        if psf.follows != "freely" and points is None:
            return [Filter(psf.spectrum, weights.sought, 1.0)]
        others = [
            Filter(spectrum, Response(weights.weight(spectrum), points or psf), share)
            for spectrum, share in zip(
                map(tuple, self.bank.spectra.tolist()), self.bank.shares.tolist(), strict=True
            )
        ]
        first = Filter(psf.spectrum, weights.sought, 1.0 if points else others.pop(0).share)
        return [first, *others]

    def nearest_filter(self, spectrum: tuple[float, ...]) -> int:
        """The number of the one that would find a source with this spectrum best."""
        if not spectrum or self._psf.follows != "freely":
            return 0
        return int(np.argmax(self.bank.spectra @ (self.weights.point_normal @ spectrum)))

    def whitened(self, modes: np.ndarray) -> np.ndarray:
        """A map of the sharpest band, with a flat spectrum in `whitening.passband`."""
        own = self.whitening
        if modes is self._modes and own.whitened is not None:
            return own.whitened
        return fourier.normalised(modes[self.mix.order[0]], own.gain, self._apodised.shape)

    def overfitting(self, response: Response, spent: float) -> float:
        """The factor by which a filter's true variance exceeds what it shows on its own patch.

        Subtracting sources took `spent` of the filtered map's independent samples. And fitting q
        coefficients to each mode lowers the variance that is seen by 1 − q, and raises the true one
        by about 1 + q.
        """
        if not spent and np.isscalar(self.whitening.coefficients):
            return 1.0
        information = response.information_by_mode
        total, squares = information.sum(), np.einsum("ij,ij", information, information)
        q = float(np.sum(np.minimum(self.whitening.coefficients, 0.5) * information) / total)
        samples = float(2 * self._apodised.usable_share * total**2 / squares)
        return (1 + q) / (1 - q) / (1 - min(spent / samples, 0.5))

    def suits(self, response: Response, snr: np.ndarray) -> bool:
        """Whether a filtered map has so nearly the spectrum foreseen that no other would do better.

        If its power is r times that, a filter made for it has a variance of 1/⟨1/r⟩, and not ⟨r⟩.
        """
        # The beam's uncertainty follows the spectrum where this map shows nothing.
        if self.whitening.uncertain_beam:
            return False
        left = leftover_of(snr, quiet_window(snr, self._apodised.usable))
        ring, measure = rings_of(snr.shape, 6).ring, fourier.mode_measure(snr.shape)
        power = (left.modes.real**2 + left.modes.imag**2) * measure
        foreseen = np.bincount(ring, (response.information_by_mode * measure).ravel())
        foreseen = foreseen / foreseen.sum()
        part = np.minimum(((np.cumsum(foreseen) - foreseen / 2) * PARTS).astype(int), PARTS - 1)
        shares = np.bincount(part, foreseen)
        seen = np.bincount(part, np.bincount(ring, power.ravel())) / left.window_power
        loss = math.sqrt(seen.sum() * np.sum(shares**2 / np.maximum(seen, 1e-30))) - 1
        return loss < TOLERATED_LOSS and 1 / SAME_LEVEL < seen.sum() < SAME_LEVEL


def _whitening_of(modes: np.ndarray, apodised: ApodisedPatch, psf: PSF) -> Whitening:
    transfers = psf.transfers
    if len(modes) > 1:
        return estimate_whitening(modes, apodised, transfers)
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
