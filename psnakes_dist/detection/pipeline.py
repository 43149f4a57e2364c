"""PowellSnakes on one patch: the paper's steps, in their order."""

from collections.abc import Sequence

import numpy as np

from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.large_sources import find_large, wide_beside, without_large
from psnakes_dist.detection.fitting.passes import Passes
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import refine_start, validate
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.noise.estimation import can_estimate, estimate_background
from psnakes_dist.detection.patch.apodisation import apodise
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.patch.psf import psf_of
from psnakes_dist.detection.search.prefilter import for_kept_peaks, ladder, prefilter
from psnakes_dist.detection.search.sweeps import final_sweep, jump_search
from psnakes_dist.detection.validation.validator import validator_for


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
    findings, looks_for_large = Findings(fit, model), method.large_sources and fit.psf.points
    if large_sources := find_large(fit, findings.has_emission) if looks_for_large else []:
        rest = without_large(patch, large_sources, fit.psf)
        fit = _search(rest, model, method, rng, wide_beside(large_sources, fit))
        return None if fit is None else Findings(fit, model, large_sources)
    return findings


def _search(
    patch: Patch,
    model: SourceModel,
    method: Method,
    rng: np.random.Generator,
    found: Sequence[Blob] = (),
) -> JointFit | None:
    apodised, psf, passes = apodise(patch), psf_of(patch, model), Passes(method.quick, found)
    if not can_estimate(apodised, psf):
        return None
    for sweep in passes.sweeps():
        if passes.background_is_due():
            background = estimate_background(apodised, psf, passes.known(), method.quick)
            validator = validator_for(background, psf.radius, patch, model, method)
            rungs = ladder(background.likelihood, psf.radius, validator.lowest_snr, method.keep_snr)
            residual = Residual(apodised, psf, background, passes.response())
            fit = passes.begin(JointFit(residual, validator))
        width = residual.width_at(psf.radius.lower)
        rungs_now = for_kept_peaks(rungs) if sweep else rungs
        heights = prefilter(residual.local_snr, rungs_now, width)
        if fit.subtract_negatives(heights):
            heights = prefilter(residual.local_snr, rungs_now, width)
        starts = final_sweep(heights) if sweep else jump_search(heights, method, rng)
        for x, y, radius, _ in fit.worth_fitting(starts, passes.may_be_last):
            refined = refine_start(residual, x, y, radius)
            source = validate(refined, validator, psf)
            fit.subtract_if_real(source)
    return fit
