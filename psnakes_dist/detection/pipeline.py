"""PowellSnakes on one patch: the paper's steps, in their order."""

import numpy as np

from psnakes_dist.detection.large.sources import find_large, without_large
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.noise.estimation import can_estimate, estimate_noise
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.population.validator import validator_for
from psnakes_dist.detection.scene.deblending import share_halos
from psnakes_dist.detection.scene.passes import Passes
from psnakes_dist.detection.scene.peaks import refine_start, rungs_of, validate
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.detection.search.prefilter import for_kept_peaks, prefilter
from psnakes_dist.detection.search.sweeps import final_sweep, jump_search


def detect_patch(
    patch: Patch, model: SourceModel, method: Method, rng: np.random.Generator
) -> Findings | None:
    """Find the sources in a patch. Returns None if it has too little data to search.

    Args:
        patch: The pixels, as (band, y, x), with their beams.
        model: The template and the priors. All lengths are in pixels.
        method: How peaks are found and weighed.
        rng: For the snakes' starts and jumps.
    """
    if (fit := _search(patch, model, method, rng)) is None:
        return None
    findings = Findings(fit, model)
    if method.large_sources and (large_sources := find_large(fit, findings.has_emission)):
        rest = without_large(patch, large_sources, fit.psf)
        fit = _search(rest, model, method, rng)
        return None if fit is None else Findings(fit, model, large_sources)
    return findings


def _search(
    patch: Patch, model: SourceModel, method: Method, rng: np.random.Generator
) -> Scene | None:
    apodised, psf, passes = apodise(patch), psf_of(patch, model), Passes()
    if not can_estimate(apodised, psf):
        return None
    for sweep in passes.sweeps():
        if passes.background_is_due():
            noise = estimate_noise(apodised, psf, passes.known(), passes.may_be_provisional())
            residual = Residual(apodised, noise)
            validator = validator_for(residual.background, psf.radius, patch, model, method)
            fit = passes.begin(Scene(residual, validator))
        width = residual.width_at(psf.radius.lower)
        if sweep:
            crowded = validator.among(fit.clear_points(), apodised.support_power)
            rungs = for_kept_peaks(rungs_of(residual, crowded))
        else:
            rungs = rungs_of(residual, validator)
        heights = prefilter(residual.snr_on, rungs, width)
        if fit.subtract_negatives(heights):
            heights = prefilter(residual.snr_on, rungs, width)
        starts = final_sweep(heights) if sweep else jump_search(heights, method, rng)
        for x, y, radius, _, spectrum in fit.worth_fitting(starts, passes.may_be_last):
            refined = refine_start(residual.through(spectrum), x, y, radius)
            fit.subtract_if_real(validate(refined, validator))
    share_halos(residual, fit.accepted)
    return fit
