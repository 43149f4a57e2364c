"""What every hypothesis is given of a peak, and what it gives back."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.gaussians import ELLIPSE, Fitted, Gaussians
from psnakes_dist.detection.likelihood.painting import best_component
from psnakes_dist.detection.observation.component import Component, Parts
from psnakes_dist.detection.observation.psf import NARROWEST_PROFILE
from psnakes_dist.detection.scene.peaks import Validated
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.kernels.spatial_index import SpatialIndex
from psnakes_dist.model.systematics import SYSTEMATICS

# The width of the priors on ln(second moment), and on each part of the ellipticity.
LN_SIZE, ELLIPTICITY = 6.0, math.sqrt(math.pi)


class Kind(Enum):
    """Of a peak that is not noise. Whether a source is emission is weighed over the whole run."""

    SOURCE = auto()
    ARTEFACT = auto()


class Outcome(NamedTuple):
    """A hypothesis as it was fitted. Its evidence and its prior are over those of one point."""

    kind: Kind
    objects: tuple[Parts, ...]
    ln_evidence: float = 0.0
    ln_prior: float = 0.0
    extended: bool = False
    is_told: bool = True  # if not, the data cannot tell it from another, and it is never chosen

    @property
    def ln_odds(self) -> float:
        return self.ln_evidence + self.ln_prior


class Trial:
    """A peak that is still in the map, and the fits that several hypotheses share."""

    def __init__(
        self,
        seen: Validated,
        others: SpatialIndex[Source],
        artefacts: Sequence[Component],
    ):
        self.residual, self.psf, self.seen = seen.residual, seen.residual.psf, seen
        self.others, self.artefacts = others, artefacts  # that have been subtracted
        self.peak, self.free, self.likelihood = seen.peak, seen.free, seen.likelihood
        self.limits = seen.peak.radius, self.psf.largest_radius  # of a source's axes

    @cached_property
    def tempering(self) -> float:
        """The factor on the variance when shapes are compared, since no template is exact."""
        missing = abs(1 - self.residual.information_share(*self.peak.place))
        return 1 + ((SYSTEMATICS.shape + missing / 2) * self.free.snr) ** 2

    @cached_property
    def gaussians(self) -> Gaussians:
        return self.residual.gaussians(self.likelihood.variance * self.tempering)

    @cached_property
    def point(self) -> Component:
        return best_component(self.likelihood, *self.peak.disc)

    @cached_property
    def round(self) -> Component:
        return best_component(self.likelihood, *self.free.disc)

    @cached_property
    def any_ellipse(self) -> Fitted:
        """The best, even if it is narrower than the beam."""
        narrowest = math.sqrt(max(NARROWEST_PROFILE - self.psf.profile.base, 0.01))
        return self.gaussians.fit([self.round], ELLIPSE, (narrowest, self.limits[1]))

    @cached_property
    def ellipse(self) -> Fitted:
        """The best that a source can be."""
        (free,) = self.any_ellipse.components
        if free.axes[0] >= self.limits[0]:
            return self.any_ellipse
        start = self.round if self.free.radius > self.peak.radius else self.point
        return self.gaussians.fit([start], ELLIPSE, self.limits)

    def gain(self, ln_likelihood: float) -> float:
        """Of a fit with `gaussians`, over the point's."""
        return ln_likelihood - self.peak.snr**2 / (2 * self.tempering)

    def ln_evidence(self, fitted: Fitted) -> float:
        """Over a point's: the gain in ln L, and the share of the further priors that is left.

        One flux and one position are common to all hypotheses, and cancel. A second component's
        flux is even up to the total, and its distance from the first is even in the logarithm.
        """
        components, covariance = fitted.components, fitted.covariance
        each, widths = len(covariance) // len(components), list[float]()
        for at, own in enumerate(components):
            apart = max(
                math.dist(own.place, components[0].place), abs(own.radius - components[0].radius)
            )
            widths += [own.flux + components[0].flux, *[LN_SIZE / 2 * apart] * 2]
            if each > 3:
                error = math.sqrt(abs(covariance[at * each + 3, at * each + 3]))
                moment = max(abs(own.radius**2 - self.peak.radius**2), error)
                widths += [moment * LN_SIZE, moment * ELLIPTICITY, moment * ELLIPTICITY][: each - 3]
        slopes = np.eye(len(covariance))
        if len(components) == 2:
            slopes[each + 1, 1] = slopes[each + 2, 2] = -1
        own = 2 * np.pi * slopes[3:] @ covariance @ slopes[3:].T
        # For Gaussian priors of variance width²/2π, the share is √(|posterior| / |both|).
        left, both = np.linalg.slogdet([own, own + np.diag(np.square(widths[3:]))]).logabsdet
        return self.gain(fitted.ln_likelihood) + min(float(left - both) / 2, 0.0)

    def height_of(self, components: Sequence[Component], x: float, y: float) -> float:
        """The S/N that these give to a point at a place."""
        point, gaussians = Component(x, y, self.peak.radius, 1.0), self.gaussians
        seen = sum(own.flux * gaussians.overlap(own, point) for own in components)
        return seen * self.residual.flux_error(point.radius, 1 / self.likelihood.variance)
