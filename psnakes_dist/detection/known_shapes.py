"""Fluxes of either sign, for sources whose places and shapes are known from another map."""

import math
from collections.abc import Sequence

import numpy as np

from psnakes_dist.detection.fitting.gaussians import Gaussians
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.measure.forced import SAME_PLACE
from psnakes_dist.detection.noise.estimation import can_estimate, estimate_background
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.patch.apodisation import apodise
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.inputs import Patch, SourceModel
from psnakes_dist.detection.patch.psf import psf_of

WORTH_SUBTRACTING = 3.5  # S/N; taking out fainter ones would take noise along
MAX_PASSES, SETTLED = 6, 0.2  # backgrounds; and a change, in errors, that calls for no other
CORRELATED = 0.01  # fluxes that share less are fitted apart
LEAST_SUPPORT = 0.5


def fluxes_of(
    targets: Sequence[Blob], others: Sequence[Blob], patch: Patch, model: SourceModel
) -> np.ndarray:
    """(flux or error, target) in one band, NaN without data. The blobs' own fluxes are not used.

    All are fitted together, in a background that is measured without the significant ones. Of
    several at one place the first stands for all, and each target there gets the whole flux.
    """
    apodised, psf = apodise(patch), psf_of(patch, model)
    result = np.full((2, len(targets)), np.nan)
    if not (targets and can_estimate(apodised, psf)):
        return result
    blobs, stands_for = _distinct(
        [*targets, *others], SAME_PLACE * psf.resolution(psf.typical_radius)
    )
    known, taken = Known(), np.zeros(len(blobs))
    for _ in range(MAX_PASSES):
        background = estimate_background(apodised, psf, known)
        residual = Residual(apodised, psf, background)
        gaussians, reach = residual.gaussians(), residual.response.reach(CORRELATED)
        normal = np.array([_overlaps(gaussians, blob, blobs, reach) for blob in blobs])
        covariance = np.linalg.inv(normal + 1e-9 * np.diag(normal.diagonal()))
        step = covariance @ [gaussians.seen(blob) for blob in blobs]
        levels = np.array([residual.variance_at(*blob.place) for blob in blobs])
        fluxes, errors = taken + step, np.sqrt(np.abs(covariance.diagonal()) * levels)
        clear = (np.abs(fluxes) > WORTH_SUBTRACTING * errors) | (taken != 0)
        if not np.any(clear & (np.abs(step) > SETTLED * errors)):
            break
        taken = fluxes * clear
        subtracted = [
            blob._replace(flux=flux) for blob, flux in zip(blobs, taken, strict=True) if flux
        ]
        known = Known(subtracted, len(subtracted))
    for at, (target, own) in enumerate(zip(targets, stands_for, strict=False)):
        if (support := residual.information_share(target.x, target.y)) > LEAST_SUPPORT:
            result[:, at] = fluxes[own], errors[own] / math.sqrt(min(support, 1.0))
        if target is not blobs[own]:
            # Its own place, with all but the one that stands for it subtracted.
            shared = _overlaps(gaussians, target, blobs, reach)
            left = gaussians.seen(target) - shared @ step + shared[own] * fluxes[own]
            result[0, at] += left / gaussians.overlap(target, target) - fluxes[own]
    return result


def _distinct(blobs: list[Blob], apart: float) -> tuple[list[Blob], list[int]]:
    """One for each place and size; and which of those stands for each."""
    kept, stands_for, points = list[Blob](), [], np.array([blob.disc for blob in blobs])
    distance, first = np.linalg.norm(points[:, None] - points, axis=-1), dict[int, int]()
    for at, blob in enumerate(blobs):
        own = next(
            (
                first[near]
                for near in np.flatnonzero(distance[at] < apart).tolist()
                if near in first
            ),
            None,
        )
        if own is None:
            own = first[at] = len(kept)
            kept.append(blob)
        stands_for.append(own)
    return kept, stands_for


def _overlaps(gaussians: Gaussians, blob: Blob, blobs: list[Blob], reach: float) -> np.ndarray:
    return np.array(
        [
            gaussians.overlap(blob, other)
            if math.dist(blob.place, other.place) < reach + 3 * (blob.radius + other.radius)
            else 0.0
            for other in blobs
        ]
    )
