"""The joint errors of a source that was fitted as an ellipse, or as one of a close pair."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.gaussians import ELLIPSE, FLUX, POINT, ROUND, Gaussians
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.model.systematics import SYSTEMATICS

REACH = 5.0  # of a source's sigmas; neighbours beyond it share no error with it
HALO_SNR = 2.5  # above it, a source is taken to be no Gaussian, and its errors allow for that
GUESSED = 0.3  # the error of the light in holes, and under the taper


class Size(NamedTuple):
    """Before the beam. The variances along x and y are mean ± plus, and their covariance cross."""

    moments: np.ndarray  # mean, plus and cross
    covariance: np.ndarray


NO_SIZE = Size(np.full(3, np.nan), np.full((3, 3), np.nan))


def joint_covariance(source: Source, fit: Scene) -> np.ndarray:
    """Of the parameters in `Gaussians` of the source as one component, with its neighbours free."""
    whole, residual = source.component, fit.residual.through(source.spectrum)
    near = fit.accepted.within(*whole.place, REACH * fit.psf.sigma(whole.axes[1]))
    sources = [source, *(other for other in near if other is not source)]
    # A halo that several share is there once.
    components, kinds = list[Component](), list[int]()
    for one in sources:
        for own in one.parts:
            if not any(own.disc == other.disc for other in components):
                components.append(own)
                kinds.append(_kind(one, own))
    least = 1 / residual.snr_of(components[0]._replace(flux=1.0))
    components[0] = components[0]._replace(flux=max(components[0].flux, least))
    gaussians = residual.gaussians(source.likelihood.variance)
    covariance = gaussians.covariance(components, kinds)
    slopes = np.hstack(
        [_slopes(source, own)[:, :kind] for own, kind in zip(source.parts, kinds, strict=False)]
    )
    covariance = slopes @ covariance[: slopes.shape[1], : slopes.shape[1]] @ slopes.T
    if source.extended:
        missing = 1 - fit.apodised.support_around(*whole.place, fit.psf.sigma(whole.radius))
        scales = np.r_[whole.flux, 0, 0, np.full(3, whole.radius**2)] * slopes.any(axis=1)
        wings = _wings(gaussians, source) if source in fit.accepted else 0.0
        # Light that is missed lies far out: the moments grow twice as fast as the flux.
        growth = wings * np.r_[whole.flux, 0, 0, 2 * size_of(source, covariance).moments]
        covariance += np.diag((GUESSED * missing * scales) ** 2) + np.outer(growth, growth)
    return covariance


def _wings(gaussians: Gaussians, source: Source) -> float:
    """The share of the flux that may lie beyond a source's Gaussians.

    An exponential disc has a twentieth of its halo's flux there. Where a halo has not been chosen,
    it is what one of twice the size would add, if there are signs of it.
    """
    (x, y, radius, flux, plus, cross), point = source.parts[-1][:6], source.peak.radius
    if len(source.parts) > 1:
        return SYSTEMATICS.profile / 3 * flux / source.component.flux
    size = math.sqrt(4 * max(radius**2 - point**2, 0) + 1.5 * point**2)
    halo = Component(x, y, size, 1.0, 4 * plus, 4 * cross)
    trade = gaussians.covariance([*source.parts, halo], [_kind(source, source.component), FLUX])[-1]
    slope = gaussians.seen(halo) / gaussians.variance
    return (trade[0] + trade[-1]) * slope / flux if trade[-1] * slope**2 > HALO_SNR**2 else 0.0


def _slopes(source: Source, part: Component) -> np.ndarray:
    """Of the parameters of `as_one`, by those of one part."""
    whole, is_core = source.component, part is source.parts[0]
    slopes = np.diag([1.0, is_core, is_core, *[part.flux / whole.flux] * 3])
    slopes[3:, 0] = (
        part.radius**2 - whole.radius**2,
        part.plus - whole.plus,
        part.cross - whole.cross,
    )
    slopes[3:, 0] /= whole.flux
    return slopes


def size_of(source: Source, covariance: np.ndarray) -> Size:
    component = source.component
    mean = component.radius**2 - source.peak.radius**2
    return Size(np.array([mean, component.plus, component.cross]), covariance[3:, 3:])


def _kind(source: Source, part: Component) -> int:
    return POINT if not source.extended else ROUND if part.is_round else ELLIPSE
