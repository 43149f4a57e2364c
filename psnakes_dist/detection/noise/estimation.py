"""Measuring the background: its spectrum, its local level, and the map weighted by it."""

from functools import cached_property

import numpy as np

from psnakes_dist.detection.likelihood.band_weights import in_filter
from psnakes_dist.detection.likelihood.painting import band_modes
from psnakes_dist.detection.noise.inpainting import inpaint
from psnakes_dist.detection.noise.interface import Background, Known, Noise
from psnakes_dist.detection.noise.local_noise import (
    LocalNoise,
    LocalPower,
    depth_from_data,
    depth_from_variance,
    even_noise,
    local_noise,
)
from psnakes_dist.detection.noise.noise_model import NoiseModel
from psnakes_dist.detection.noise.trial_fit import trial_fit
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.psf import PSF

DEAFENING = 300.0  # S/N; a spectrum that was estimated with such a source may have missed stripes
FEWEST_BEAMS = 12  # of usable data, to estimate a spectrum from


def can_estimate(apodised: ApodisedPatch, psf: PSF) -> bool:
    """Whether the patch has data enough for what must be measured of its background."""
    if apodised.noise is not None and apodised.variance is None:
        return bool(apodised.support.any())
    beam_area = 2 * np.pi * max(psf.smallest_sigma, 1.5) ** 2
    return (
        bool(np.count_nonzero(apodised.usable) >= FEWEST_BEAMS * beam_area) and not apodised.blank
    )


def estimate_noise(
    apodised: ApodisedPatch, psf: PSF, known: Known, may_be_provisional: bool = False
) -> Noise:
    """Take out the known sources, fill the holes, and measure what is left.

    Holes that are filled afresh need a spectrum first, which may not suit the map once they are
    filled. A caller that will measure again anyway can take that one as provisional. That is only
    for several bands: one band's spectrum costs little, and a poor one breaks tracks into pieces.
    """
    modes, earlier, inpainted, light = apodised.modes, known.earlier, np.zeros(0), None
    model = earlier.model if earlier else None
    is_outdated, is_deafened, is_fresh = known.unexplained >= 1, known.loudest >= DEAFENING, False
    if model and (is_outdated or is_deafened):
        model.weights.forget_lights()
    if known.components:
        light = band_modes(known.components, psf)
        modes = modes - light * psf.rest
    if apodised.holes is not None:
        start = None if is_outdated else earlier
        modes, inpainted, model = inpaint(modes, apodised, psf, start)
        is_fresh = start is None and len(modes) > 1
    bands = _Bands(modes, model, apodised) if model and (is_fresh or not is_deafened) else None
    suits = bands is not None and (apodised.noise is not None or bands.suit_their_model())
    is_provisional = is_fresh and may_be_provisional and not suits
    if bands is None or not (suits or is_provisional):
        del bands, model  # which are 60 MB for six bands
        if earlier:
            earlier.model.weights.forget_lights()
        bands = _Bands(modes, NoiseModel(modes, apodised, psf), apodised)
    model = bands.model
    backgrounds = [bands.background(at, known) for at in range(len(model.filters))]
    return Noise(
        model,
        backgrounds,
        known.components,
        modes,
        inpainted,
        bands.weighted,
        light,
        is_provisional,
    )


class _Bands:
    """Their `modes`, as one model of the noise weighs them."""

    def __init__(self, modes: np.ndarray, model: NoiseModel, apodised: ApodisedPatch):
        self._modes, self.model, self._apodised = modes, model, apodised
        self.weighted = model.weights.weighted(modes)
        self._filtered = [in_filter(own.spectrum, self.weighted) for own in model.filters]
        self._snr_maps = dict[int, np.ndarray]()

    def suit_their_model(self) -> bool:
        """In each filter; and in any other, where each source is to have its own spectrum."""
        model, filters = self.model, enumerate(self.model.filters)
        if not all(model.suits(own.response, self._snr(at)) for at, own in filters):
            return False
        others: list[list[float]] = (
            model.bank.spectra[1:].tolist() if model.weights.psf.follows == "as a rule" else []
        )
        for spectrum in map(tuple, others):
            response, modes = model.weights.response(spectrum), in_filter(spectrum, self.weighted)
            if not model.suits(response, response.snr_map(modes, response.psf.typical_radius)):
                return False
        return True

    def background(self, at: int, known: Known) -> Background:
        """Of the filter with this number."""
        own, apodised = self.model.filters[at], self._apodised
        measured = apodised.variance is not None or apodised.noise is None
        noise = self._local_noise(at, known) if measured else LocalNoise.even(1.0, apodised.shape)
        return Background(
            *own,
            variance=noise.variance,
            rms=noise.rms,
            excess=noise.excess,
            is_smoothed=self.model.whitening.uncertain_beam,
            _pattern=noise.pattern,
            _depth_is_given=apodised.variance is not None,
            _weighted_modes=self._filtered[at],
            _snr_maps={own.response.psf.typical_radius: self._snr(at)} if measured else {},
        )

    def _snr(self, at: int) -> np.ndarray:
        if at not in self._snr_maps:
            response = self.model.filters[at].response
            self._snr_maps[at] = response.snr_map(self._filtered[at], response.psf.typical_radius)
        return self._snr_maps[at]

    def _local_noise(self, at: int, known: Known) -> LocalNoise:
        model, apodised, earlier = self.model, self._apodised, known.earlier
        (spectrum, response, _), snr = model.filters[at], self._snr(at)
        inflation, width = model.overfitting(response, known.spent), response.peak_width
        # It was even with the sources in it.
        if earlier and earlier.model is model and earlier.backgrounds[at].is_even:
            return even_noise(snr, apodised, width, inflation)
        power, light = LocalPower(snr, apodised, width), None
        # In the first pass, what is loud is mostly bright sources, which the search will take out.
        if earlier and not power.is_even:
            light, snr = trial_fit(self._filtered[at], response, power)
            power = power.of(snr)
        depth: np.ndarray | None
        if apodised.variance is not None:
            shares = np.square(spectrum) * model.weights.point_normal.diagonal()
            depth = depth_from_variance(apodised.variance, shares, apodised, width)
        elif light is None or at:
            depth = self._depth_from_data
        else:
            depth = self._depth_without(light * response.psf.response())
        return local_noise(power, depth, apodised, inflation)

    @cached_property
    def _depth_from_data(self) -> np.ndarray | None:
        return self._depth_without(None)

    def _depth_without(self, light: np.ndarray | None) -> np.ndarray | None:
        whitened = self.model.whitened(self._modes if light is None else self._modes - light)
        return depth_from_data(whitened, self.model.whitening.passband, self._apodised)
