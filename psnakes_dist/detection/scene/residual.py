"""The weighted map with the accepted sources taken out of it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from psnakes_dist.detection.likelihood.gaussians import Gaussians
from psnakes_dist.detection.likelihood.matched_filter import (
    Information,
    Likelihood,
    flux_error,
    peak_width,
)
from psnakes_dist.detection.noise.interface import Background
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.component import Component, as_one
from psnakes_dist.detection.observation.interpolation import bilinear
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.detection.scene.response import Response
from psnakes_dist.detection.scene.spatial_index import SpatialIndex
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.model.systematics import SYSTEMATICS


class Residual:
    """N⁻¹(d − sources), kept up to date in place as sources come and go."""

    def __init__(
        self,
        apodised: ApodisedPatch,
        psf: PSF,
        background: Background,
        response: Response | None = None,
    ):
        self.apodised, self.psf, self.background = apodised, psf, background
        self.likelihood, self.peak_width = background.likelihood, background.peak_width
        serves = response is not None and response.weight is background.weight
        self.response: Response = response if response and serves else Response(background, psf)
        self._typical_sigma = psf.sigma(psf.typical_radius)
        self._even_variance = background.variance.item(0, 0) if background.is_even else None
        self._untouched = True  # nothing has been added since the background was measured
        self._modes: np.ndarray | None = None
        self._snr_maps: dict[float, np.ndarray] = {}  # the latest
        # Each component's extra width, its model error in S/N, and its `half_length`.
        self._uncertainties = SpatialIndex[Component]()
        for x, y, snr, *_ in background.contaminants:
            self._uncertainties.add(
                Component(x, y, 0.0, 0.0), x, y, 0.0, SYSTEMATICS.beam / 2 * snr
            )
        for component in background.without:
            self._uncertainties.add(
                component, *component.place, *self._uncertainty(component, component)
            )

    def subtract(self, *parts: Component) -> None:
        """Take out one object."""
        for part in parts:
            self.add(part, -1.0)
            self._uncertainties.add(part, *part.place, *self._uncertainty(part, as_one(parts)))

    def restore(self, *components: Component) -> None:
        for component in components:
            self.add(component, 1.0)
            self._uncertainties.remove(component)

    @contextmanager
    def trying(self, component: Component) -> Iterator[None]:
        """The map with a component added for a while. Afterwards it is as it was, to the bit."""
        before = self.likelihood.weighted.copy()
        if component.flux:
            self.add(component, 1.0)
        yield
        self.likelihood.weighted[:], self._modes, self._snr_maps = before, None, {}

    @contextmanager
    def turned_over(self) -> Iterator[None]:
        """The weighted map with the other sign, for a while. Nothing may be subtracted from it."""
        np.negative(self.likelihood.weighted, out=self.likelihood.weighted)
        yield
        np.negative(self.likelihood.weighted, out=self.likelihood.weighted)

    def at(self, x: float, y: float) -> Likelihood:
        """The likelihood with the noise that holds at a place."""
        variance = self.total_variance(x, y)
        if self.apodised.holes is not None and (share := self.information_share(x, y)) < 0.999:
            variance /= max(share, 0.01)
        weighted, profile, table, _ = self.likelihood
        return Likelihood(weighted, profile, table, variance)

    def total_variance(self, x: float, y: float) -> float:
        """Of ν, from the background and from what has been subtracted."""
        variance, uncertainties = self.variance_at(x, y), self._uncertainties.rows
        return (
            variance + _leaked_variance(uncertainties, x, y, self.response.envelope)
            if len(uncertainties)
            else variance
        )

    def reading(self, component: Component) -> np.ndarray:
        """ν on nine points across a component. While they stay the same, so would its fit."""
        sigma = self.psf.sigma(component.axes[1])
        spacing = self.peak_width * sigma / self._typical_sigma
        return _nine_points(self.likelihood, component.x, component.y, component.radius, spacing)

    def variance_at(self, x: float, y: float) -> float:
        """Of ν, from the background alone."""
        return self._even_variance or self.background.variance.item(self.apodised.pixel(x, y))

    def local_snr(self, radius: float) -> np.ndarray:
        """The map of it for a radius, as the residual stands now."""
        if radius not in self._snr_maps:
            modes = None if self._untouched else self.modes()
            self._snr_maps = {radius: self.background.local_snr(radius, modes)}
        return self._snr_maps[radius]

    def modes(self) -> np.ndarray:
        """Of the weighted map as it stands now."""
        if self._modes is None:
            self._modes = fourier.forward(self.likelihood.weighted)
        return self._modes

    def width_at(self, radius: float) -> float:
        """The peak width of a source of this radius."""
        return peak_width(self.response.information(radius))

    def information(self, radius: float, variance: float) -> Information:
        """Where ν has this variance."""
        return self.response.information(radius).in_noise(variance)

    def flux_error(self, radius: float, variance: float) -> float:
        return self.response.flux_error(radius) * math.sqrt(variance)

    def snr_of(self, component: Component) -> float:
        """A component's S/N in the patch's typical noise."""
        if component.is_round:
            return component.flux / self.response.flux_error(component.radius)
        return component.flux * math.sqrt(max(self.gaussians().overlap(component, component), 0.0))

    def gaussians(self, variance: float = 1.0) -> Gaussians:
        """For fitting any Gaussians to the map. Its template must be one."""
        kernel = self.response.kernel
        assert kernel is not None
        return Gaussians(self.likelihood.weighted, self.psf.profile.base, kernel, variance)

    def correlation(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The correlation of the amplitudes of two sources that lie this far apart."""
        return bilinear(self.response.profile, dx, dy)

    def information_share(self, x: float, y: float) -> float:
        """The share of a typical source's information that falls on valid, untapered data."""
        return self.apodised.support_around(x, y, self._typical_sigma / math.sqrt(2))

    def _uncertainty(self, component: Component, whole: Component) -> tuple[float, ...]:
        """No template is exact, and what a subtraction leaves must not pass for faint sources."""
        psf, typical, (x, y) = self.psf, self._typical_sigma, component.place
        minor, major = map(psf.sigma, component.axes)
        unlike = min(max(abs(psf.sigma(axis) / typical - 1) for axis in whole.axes), 1) * psf.points
        error = SYSTEMATICS.beam + SYSTEMATICS.profile * (1 if component.flux < 0 else unlike)
        error += abs(1 - self.apodised.support_around(x, y, math.sqrt(minor * major))) / 2
        if component.is_round:
            height = self.snr_of(component)
        else:
            point = Component(x, y, psf.typical_radius, 1.0)
            overlap = self.gaussians().overlap(component, point)
            height = component.flux * overlap * self.response.flux_error(point.radius)
        return 2 * max(minor - typical, 0), error * height, *component.half_length

    def add(self, component: Component, sign: float) -> None:
        """Add a component, or take it out, on trial: the noise around it stays as it is."""
        self._untouched, self._modes, self._snr_maps = False, None, {}
        self.response.add(self.likelihood.weighted, component, sign)


@compiled
def _nine_points(
    likelihood: Likelihood, x: float, y: float, radius: float, spacing: float
) -> np.ndarray:
    xs, ys = np.empty(3), np.empty(3)
    for at in range(3):
        xs[at], ys[at] = x + (at - 1) * spacing, y + (at - 1) * spacing
    totals = profiles.correlate_grid(
        likelihood.weighted, likelihood.profile, xs, ys, radius
    ).ravel()
    for at in range(9):
        totals[at] *= flux_error(likelihood, radius)
    return totals


@compiled
def _leaked_variance(uncertainties: np.ndarray, x: float, y: float, envelope: np.ndarray) -> float:
    """The variance of ν that the model errors of all components add at a place."""
    total = 0.0
    for row in range(len(uncertainties)):
        dx, dy = x - uncertainties[row, 0], y - uncertainties[row, 1]
        half_x, half_y = uncertainties[row, 4], uncertainties[row, 5]
        along = min(max((dx * half_x + dy * half_y) / (half_x**2 + half_y**2 + 1e-9), -1.0), 1.0)
        distance = math.sqrt((dx - along * half_x) ** 2 + (dy - along * half_y) ** 2)
        distance -= uncertainties[row, 2]
        distance = min(max(distance, 0.0), len(envelope) - 2.0)
        ring = int(distance)
        level = envelope[ring] + (distance - ring) * (envelope[ring + 1] - envelope[ring])
        total += (uncertainties[row, 3] * level) ** 2
    return total
