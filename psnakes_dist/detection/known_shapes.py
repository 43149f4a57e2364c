"""Fluxes of either sign, for sources whose places and shapes are known from another map."""

import math
from collections.abc import Sequence

import numpy as np

from psnakes_dist.detection.noise.estimation import can_estimate, estimate_noise
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.scene.linear_solve import solve_fluxes, stand_ins
from psnakes_dist.detection.scene.residual import Residual

WORTH_SUBTRACTING = 3.5  # S/N; taking out fainter ones would take noise along
MAX_PASSES, SETTLED = 6, 0.2  # backgrounds; and a change, in errors, that calls for no other
LEAST_SUPPORT = 0.5


def fluxes_of(
    targets: Sequence[Component], others: Sequence[Component], patch: Patch, model: SourceModel
) -> np.ndarray:
    """(flux or error, target) in one band, NaN without data. Their own fluxes are not used.

    All are fitted together, in a background that is measured without the significant ones. Of
    several at one place the first stands for all, and each target there gets the whole flux.
    """
    apodised, psf = apodise(patch), psf_of(patch, model)
    result = np.full((2, len(targets)), np.nan)
    if not (targets and can_estimate(apodised, psf)):
        return result
    every = [
        own._replace(radius=psf.in_first_map(own.radius, -1), spectrum=())
        for own in (*targets, *others)
    ]
    targets = every[: len(targets)]
    firsts = stand_ins(np.array([own.disc for own in every]), psf.resolution(psf.typical_radius))
    order = {first: at for at, first in enumerate(dict.fromkeys(firsts))}
    components, stands_for = [every[first] for first in order], [order[first] for first in firsts]
    known, taken = Known(), np.zeros(len(components))
    for _ in range(MAX_PASSES):
        residual = Residual(apodised, estimate_noise(apodised, psf, known))
        step, variances, _ = solve_fluxes(residual, components)
        levels = np.array([residual.variance_at(*component.place) for component in components])
        fluxes, errors = taken + step, np.sqrt(variances * levels)
        clear = (np.abs(fluxes) > WORTH_SUBTRACTING * errors) | (taken != 0)
        if not np.any(clear & (np.abs(step) > SETTLED * errors)):
            break
        taken = fluxes * clear
        subtracted = [
            component._replace(flux=flux)
            for component, flux in zip(components, taken, strict=True)
            if flux
        ]
        known = Known(subtracted, len(subtracted))
    for at, (target, own) in enumerate(zip(targets, stands_for, strict=False)):
        if (support := residual.information_share(target.x, target.y)) > LEAST_SUPPORT:
            result[:, at] = fluxes[own], errors[own] / math.sqrt(min(support, 1.0))
        if target is not components[own]:
            # Its own place, with all but the one that stands for it subtracted.
            gaussians = residual.gaussians()
            shared = np.array([gaussians.overlap(target, other) for other in components])
            left = gaussians.seen(target) - shared @ step + shared[own] * fluxes[own]
            result[0, at] += left / gaussians.overlap(target, target) - fluxes[own]
    return result
