"""PowellSnakes on one patch: the paper's steps, in their order."""

from collections.abc import Sequence

import numpy as np

from psnakes_dist.detection.background.estimation import can_estimate, estimate_background
from psnakes_dist.detection.fitting.hosts import find_hosts, wide_beside, without_hosts
from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.passes import Passes
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import refine_start, validate
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.patch.frame import frame_of
from psnakes_dist.detection.patch.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.patch.optics import optics_of
from psnakes_dist.detection.search.prefilter import for_kept_peaks, ladder, prefilter
from psnakes_dist.detection.search.sweeps import final_sweep, jump_search
from psnakes_dist.detection.validation.validator import validator_for


def detect_patch(
    patch: Patch, model: SourceModel, method: Method, rng: np.random.Generator
) -> Findings | None:
    """Find the sources in a patch. Returns None if it has too little data to search."""
    if (fit := _search(patch, model, method, rng)) is None:
        return None
    findings, looks_for_hosts = Findings(fit, model), method.hosts and fit.optics.points
    if hosts := find_hosts(fit, findings.has_emission) if looks_for_hosts else []:
        rest = without_hosts(patch, hosts, fit.optics)
        fit = _search(rest, model, method, rng, wide_beside(hosts, fit))
        return None if fit is None else Findings(fit, model, hosts)
    return findings


def _search(
    patch: Patch,
    model: SourceModel,
    method: Method,
    rng: np.random.Generator,
    found: Sequence[Blob] = (),
) -> JointFit | None:
    frame, optics, passes = frame_of(patch), optics_of(patch, model), Passes(method.rough, found)
    if not can_estimate(frame, optics):
        return None
    for sweep in passes.sweeps():
        if passes.background_is_due():
            background = estimate_background(frame, optics, passes.known(), method.rough)
            validator = validator_for(background, optics.radius, patch, model, method)
            rungs = ladder(
                background.likelihood, optics.radius, validator.lowest_snr, method.keep_snr
            )
            residual = Residual(frame, optics, background, passes.response())
            fit = passes.begin(JointFit(residual, validator))
        width = residual.width_at(optics.radius.lower)
        rungs_now = for_kept_peaks(rungs) if sweep else rungs
        heights = prefilter(residual.local_snr, rungs_now, width)
        if fit.subtract_dips(heights):
            heights = prefilter(residual.local_snr, rungs_now, width)
        starts = final_sweep(heights) if sweep else jump_search(heights, method, rng)
        for x, y, radius, _ in fit.worth_fitting(starts, passes.may_be_last):
            refined = refine_start(residual, x, y, radius)
            source = validate(refined, validator, optics)
            fit.subtract_if_real(source)
    return fit
