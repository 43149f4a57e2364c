"""Measuring the background: its spectrum, its local level, and the map weighted by it."""

from functools import cache, cached_property, partial

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import (
    Likelihood,
    information,
    peak_width,
    snr_map,
)
from psnakes_dist.detection.likelihood.painting import component_modes
from psnakes_dist.detection.noise.contaminants import subtract_contaminants, without_points
from psnakes_dist.detection.noise.inpainting import inpaint
from psnakes_dist.detection.noise.interface import GAUSSIAN_EXCESS, Background, Known
from psnakes_dist.detection.noise.local_noise import (
    LocalNoise,
    Loudness,
    depth_from_data,
    depth_from_variance,
    even_noise,
    local_noise,
)
from psnakes_dist.detection.noise.noise_model import NoiseModel
from psnakes_dist.detection.noise.trial_fit import trial_light
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier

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


def estimate_background(
    apodised: ApodisedPatch, psf: PSF, known: Known, quick: bool = False
) -> Background:
    """Take out the known sources, fill the holes, and measure what is left.

    `quick` is as in `Method`.
    """
    modes, earlier, inpainted = apodised.modes, known.earlier, np.zeros(0)
    model, points = (earlier.noise_model, earlier.contaminants) if earlier else (None, ())
    light = None
    if known.components:
        light = component_modes(known.components, psf)
        modes = modes - light * psf.response()
    if apodised.holes is not None:
        start = earlier if known.unexplained < 1 else None
        modes, inpainted, model = inpaint(modes, apodised, psf, start, quick)
    if apodised.contamination.places and not points:
        first = model or NoiseModel(modes, apodised, psf, first_look=True)
        rest, points = subtract_contaminants(modes, first.fitter, apodised, psf, known, quick=True)
        model = None if points else first
    else:
        rest = without_points(modes, points, psf) if points else modes
    view = _View(rest, model, psf) if model and known.loudest < DEAFENING else None
    if view is None or not (apodised.noise is not None or view.model.suits(view.snr)):
        view = _View(rest, NoiseModel(rest, apodised, psf), psf)
    if points or (apodised.contamination.sought and known.components):
        modes, points = subtract_contaminants(modes, view.model.fitter, apodised, psf, known)
        view = _View(modes, view.model, psf)

    measured = apodised.variance is not None or apodised.noise is None
    noise = (
        _local_noise(view, apodised, known) if measured else LocalNoise.even(1.0, apodised.shape)
    )
    return Background(
        likelihood=view.likelihood,
        weight=view.model.weight,
        peak_width=view.peak_width,
        variance=noise.variance,
        rms=noise.rms,
        excess=noise.excess,
        gaussian=noise.excess <= GAUSSIAN_EXCESS,
        information=cache(partial(information, view.likelihood)),
        without=known.components,
        contaminants=points,
        bands=modes,
        inpainted=inpainted,
        noise_model=view.model,
        _pattern=noise.pattern,
        _depth_is_given=apodised.variance is not None,
        _light=light,
        _weighted_modes=view.weighted,
        _snr_maps={psf.typical_radius: view.snr} if measured else {},
    )


class _View:
    """The bands' `modes`, as one model of the noise weighs them."""

    def __init__(self, modes: np.ndarray, model: NoiseModel, psf: PSF):
        self.modes, self.model, self.radius = modes, model, psf.typical_radius
        self.psf = psf
        self.weighted = model.weighted(modes)
        image = fourier.filtered(self.weighted, 1.0, psf.shape)
        self.likelihood = Likelihood(image, psf.profile, model.table, 1.0)
        self.peak_width = peak_width(information(self.likelihood, self.radius))

    @cached_property
    def snr(self) -> np.ndarray:
        return snr_map(self.weighted, self.likelihood, self.radius)


def _local_noise(view: _View, apodised: ApodisedPatch, known: Known) -> LocalNoise:
    model, width, earlier = view.model, view.peak_width, known.earlier
    inflation = model.overfitting(known.spent)
    if earlier and earlier.noise_model is model and earlier.is_even:  # even with the sources in it
        return even_noise(view.snr, apodised, width, inflation)
    # In the first pass, what is loud is mostly bright sources, which the search will take out.
    if earlier and not (loudness := Loudness(view.snr, apodised, width)).is_even:
        light = trial_light(view.weighted, model.weight, view.likelihood, view.radius, loudness)
        view = _View(view.modes - light * view.psf.response(), model, view.psf)
    if apodised.variance is None:
        depth = depth_from_data(model.whitened(view.modes), model.whitening.passband, apodised)
    else:
        depth = depth_from_variance(apodised.variance, apodised, width)
    return local_noise(view.snr, depth, apodised, width, inflation)
