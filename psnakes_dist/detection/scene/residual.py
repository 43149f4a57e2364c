"""The weighted maps with the accepted sources taken out of them, as each filter sees them."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from psnakes_dist.detection.likelihood.band_weights import in_filter
from psnakes_dist.detection.likelihood.gaussians import Gaussians
from psnakes_dist.detection.likelihood.matched_filter import (
    Information,
    Likelihood,
    flux_error,
    peak_width,
)
from psnakes_dist.detection.likelihood.response import Response
from psnakes_dist.detection.noise.interface import Background, Noise
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.component import Component, as_one
from psnakes_dist.detection.observation.interpolation import bilinear
from psnakes_dist.detection.search.prefilter import Rung
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.spatial_index import SpatialIndex
from psnakes_dist.model.systematics import SYSTEMATICS


@dataclass(eq=False)
class _Filtered:
    """One filter, and what has been made of the maps with it."""

    spectrum: tuple[float, ...]
    response: Response
    background: Background
    made_at: int = -1  # the count of changes at which the next three were right
    weighted: np.ndarray | None = None
    modes: np.ndarray | None = None
    snr_maps: dict[float, np.ndarray] = field(default_factory=dict)  # the latest, by radius

    def renewed(self, changes: int, weighted: np.ndarray) -> None:
        self.made_at, self.weighted, self.modes, self.snr_maps = changes, weighted, None, {}


@dataclass
class _Shared:
    """Between the filters."""

    maps: np.ndarray  # N⁻¹(d − sources), for each band
    measured: dict[tuple[float, ...], _Filtered]  # the filters whose noise was
    changes: int = 0  # so far, since then
    # Each component's extra width, its model error in S/N, and its `half_length`.
    uncertainties: SpatialIndex[Component] = field(default_factory=SpatialIndex)


class Residual:
    """The maps through the filter of the spectrum that is sought; `through` gives any other's.

    Sources come and go in place, and in all the filters at once.
    """

    def __init__(self, apodised: ApodisedPatch, noise: Noise):
        self.apodised, self.noise, self.weights = apodised, noise, noise.model.weights
        spectra = [(), *(own.spectrum for own in noise.backgrounds[1:])]
        measured = {
            spectrum: _Filtered(spectrum, own.response, own)
            for spectrum, own in zip(spectra, noise.backgrounds, strict=True)
        }
        self._shared = _Shared(fourier.images_of(noise.weighted_modes, apodised.shape), measured)
        self._look_through(measured[()])
        for component in noise.without:
            self._doubt(component, component)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Residual) and other._filtered is self._filtered

    def __hash__(self) -> int:
        return hash(self._filtered)

    def _look_through(self, own: _Filtered) -> None:
        self._filtered, self.spectrum, self.background = own, own.spectrum, own.background
        self.response, self.psf, self.peak_width = (
            own.response,
            own.response.psf,
            own.response.peak_width,
        )
        self._typical_sigma = self.psf.sigma(self.psf.typical_radius)
        self._even_variance = own.background.variance.item(0, 0) if own.background.is_even else None

    def through(self, spectrum: tuple[float, ...]) -> "Residual":
        """With the filter of any spectrum, in the noise of the nearest one that was measured."""
        if spectrum == self.spectrum:
            return self
        if (own := self._shared.measured.get(spectrum)) is None:
            background = self.noise.backgrounds[self.noise.model.nearest_filter(spectrum)]
            own = _Filtered(spectrum, self.weights.response(spectrum), background)
        view = copy.copy(self)
        view._look_through(own)
        return view

    def nearest(self, spectrum: tuple[float, ...]) -> "Residual":
        """With that filter itself."""
        return self.through(list(self._shared.measured)[self.noise.model.nearest_filter(spectrum)])

    @property
    def filters(self) -> list["Residual"]:
        """Those whose noise was measured, as in `NoiseModel.filters`."""
        return list(map(self.through, self._shared.measured))

    @property
    def maps(self) -> np.ndarray:
        return self._shared.maps

    @property
    def likelihood(self) -> Likelihood:
        """As the maps stand now, in the typical noise."""
        own = self._filtered
        if own.made_at != self._shared.changes:
            own.renewed(
                self._shared.changes, in_filter(own.spectrum or self.psf.spectrum, self.maps)
            )
        assert own.weighted is not None
        return Likelihood(own.weighted, *self.response.likelihood[1:])

    def add(self, component: Component, sign: float) -> None:
        """Add a component, or take it out, on trial: the noise around it stays as it is."""
        light = self.weights.lights.add(self.maps, component, flux := sign * component.flux)
        self._shared.changes += 1
        # A small light is sooner added to the filters' own maps than those are made again.
        if len(self.maps) > 1 and sum(own.values.size for own in light) < self.maps.size / 8:
            for own in self._shared.measured.values():
                if own.made_at == self._shared.changes - 1 and own.weighted is not None:
                    for block in light:
                        block.add_to(own.weighted, flux * own.background.spectrum[block.band])
                    own.renewed(self._shared.changes, own.weighted)

    def subtract(self, *parts: Component) -> None:
        """Take out one object."""
        for part in parts:
            self.add(part, -1.0)
            self._doubt(part, as_one(parts))

    def restore(self, *components: Component) -> None:
        for component in components:
            self.add(component, 1.0)
            self._shared.uncertainties.remove(component)

    @contextmanager
    def trying(self, component: Component) -> Iterator[None]:
        """The maps with a component added for a while. Then they are as before, to the bit."""
        before = self.maps.copy()
        if component.flux:
            self.add(component, 1.0)
        yield
        self.maps[:] = before
        self._shared.changes += 1

    @contextmanager
    def turned_over(self) -> Iterator[None]:
        """The maps with the other sign, for a while. Nothing may be subtracted from them."""
        np.negative(self.maps, out=self.maps)
        self._shared.changes += 1
        yield
        np.negative(self.maps, out=self.maps)
        self._shared.changes += 1

    def at(self, x: float, y: float) -> Likelihood:
        """The likelihood with the noise that holds at a place."""
        return Likelihood(*self.likelihood[:3], self.variance_of_fit(x, y))

    def variance_of_fit(self, x: float, y: float) -> float:
        """`total_variance`, with what a source there loses to holes."""
        variance = self.total_variance(x, y)
        if self.apodised.holes is not None and (share := self.information_share(x, y)) < 0.999:
            variance /= max(share, 0.01)
        return variance

    def total_variance(self, x: float, y: float) -> float:
        """Of ν, from the background and from what has been subtracted."""
        variance, uncertainties = self.variance_at(x, y), self._shared.uncertainties.rows
        return (
            variance + _leaked_variance(uncertainties, x, y, self.background.response.envelope)
            if len(uncertainties)
            else variance
        )

    def leak_of(self, component: Component, x: float, y: float) -> float:
        """One subtracted component's part of that."""
        row = self._shared.uncertainties.row_of(component)
        return _leaked_variance(row, x, y, self.background.response.envelope)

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
        if not self._shared.changes:
            return self.background.local_snr(radius)
        modes, own = self.modes(), self._filtered
        if radius not in own.snr_maps:
            own.snr_maps = {radius: self.background.local_snr(radius, modes)}
        return own.snr_maps[radius]

    def snr_on(self, rung: Rung) -> np.ndarray:
        return self.through(rung.spectrum).local_snr(rung.radius)

    def modes(self) -> np.ndarray:
        """Of the weighted map as it stands now."""
        weighted, own = self.likelihood.weighted, self._filtered
        if own.modes is None:
            own.modes = fourier.forward(weighted)
        return own.modes

    def modes_of(self, components: Sequence[Component]) -> np.ndarray:
        """What they would add to those."""
        return in_filter(
            self.spectrum or self.psf.spectrum, self.weights.modes_of(tuple(components))
        )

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
        return bilinear(self.background.response.profile, dx, dy)

    def information_share(self, x: float, y: float) -> float:
        """The share of a typical source's information that falls on valid, untapered data."""
        return self.apodised.support_around(x, y, self._typical_sigma / math.sqrt(2))

    def _doubt(self, component: Component, whole: Component) -> None:
        """No template is exact, and what a subtraction leaves must not pass for faint sources."""
        if component.is_contaminant:  # its flux is its S/N
            uncertainty: tuple[float, ...] = 0.0, SYSTEMATICS.beam / 2 * component.flux
        else:
            uncertainty = self.nearest(component.spectrum)._uncertainty(component, whole)
        self._shared.uncertainties.add(component, *component.place, *uncertainty)

    def _uncertainty(self, component: Component, whole: Component) -> tuple[float, ...]:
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
