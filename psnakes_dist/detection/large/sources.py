"""Objects far larger than the beam, such as nearby galaxies.

The search takes one for background, or for a crowd of its knots. So the map without the sources is
looked at again on large scales. What stands alone there is taken out of the patch, which is then
searched anew.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.large.fit import LargeFit, covariance_of, fit_large, gaussian_at
from psnakes_dist.detection.large.scales import AROUND, GAIN, Bump, LargeScales
from psnakes_dist.detection.likelihood.band_weights import in_filter
from psnakes_dist.detection.likelihood.painting import band_modes, quick_modes
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import gaussian_transfer

SCALES = (2.5, 5.0, 11.0)  # of the filters, in a point's sigmas
# Over the scatter around it. In emission, knots that are part of a larger field reach 15.
CONTRAST, CONTRAST_IN_EMISSION = 8.0, 20.0
SMALLEST, LARGEST = 3.0, 1 / 6  # as a sigma: of a point's, and of the patch
KNOT = 2.0  # of a large source's peak; a fainter source on it is part of its light
EDGE = math.exp(-(AROUND[0] ** 2) / 2)  # of its peak
MOST_FAILURES, MOST_LARGE = 3, 30


class LargeSource(NamedTuple):
    component: Component
    covariance: np.ndarray  # of its parameters in `Gaussians`
    snr: float  # its contrast


def find_large(fit: Scene, in_emission: bool) -> list[LargeSource]:
    """Those that a finished search has left in the map."""
    grid = LargeScales(fit.apodised)
    if not (fit.psf.points and grid.usable.any()):
        return []
    rest = _Rest(fit, grid)
    rest.search(CONTRAST_IN_EMISSION if in_emission else CONTRAST)
    return rest.large_sources


def knot_odds(component: Component, large: Component, base: float) -> float:
    """That a compact peak is a knot of a large source, against a source of its own.

    They are even where the peak is KNOT times the large one's, times the root of its falloff:
    knots lie farther out than a Gaussian's light does.
    """
    falloff = float(large.falloff(base, *component.place))
    limit = KNOT * large.flux / large.area(base) * math.sqrt(falloff)
    return min(limit * component.area(base) / max(component.flux, 1e-300), 3.0) ** 4


def without_large(patch: Patch, large_sources: Sequence[LargeSource], psf: PSF) -> Patch:
    modes = _band_modes([large.component for large in large_sources], psf)
    return replace(patch, data=patch.data - fourier.images_of(modes, psf.shape))


def _band_modes(components: Sequence[Component], psf: PSF) -> np.ndarray:
    return np.sum(
        [fourier.forward(_painted(own, psf)) * psf.response(own.spectrum) for own in components],
        axis=0,
    )


def _painted(component: Component, psf: PSF) -> np.ndarray:
    y, x = np.ogrid[: psf.shape[0], : psf.shape[1]]
    return gaussian_at(component, psf.profile.base, x, y)


def _is_knotted(component: Component, fit: Scene) -> bool:
    """Whether it is wide, with sources on it. It is then no Gaussian, and was fitted too faint."""
    sigma = fit.psf.sigma(component.radius)
    is_wide = (
        component.flux > 0 and not component.is_line and sigma > SMALLEST * fit.psf.smallest_sigma
    )
    return is_wide and len(fit.accepted.within(*component.place, AROUND[0] * sigma)) > 2


class _Rest:
    """The modes of the bands' best combination, without what has been found."""

    def __init__(self, fit: Scene, grid: LargeScales):
        self._apodised, self._psf, self._grid = fit.apodised, fit.psf, grid
        self._components = [own for own in fit.components() if not _is_knotted(own, fit)]
        self._residual, noise = fit.residual, fit.residual.noise
        weight = fit.residual.response.weight
        self._unweighted = 1 / (weight + 1e-14 * weight.max())
        self.modes = in_filter(fit.psf.spectrum, noise.weighted_modes) * self._unweighted
        if changes := noise.changes(self._components):
            self.modes += self._modes_of(changes)
        self.large_sources = list[LargeSource]()
        self._points = {source.component for source in fit.accepted if not source.extended}
        largest, point = LARGEST * min(fit.apodised.shape) / 2, fit.psf.smallest_sigma
        self._sigmas = np.minimum(point * np.array(SCALES), largest).tolist()

    def search(self, contrast: float) -> None:
        grid, tried = self._grid, list[Bump]()
        while (
            len(tried) - len(self.large_sources) < MOST_FAILURES
            and len(self.large_sources) < MOST_LARGE
        ):
            bumps = (grid.highest(self.modes, sigma, CONTRAST, tried) for sigma in self._sigmas)
            if (bump := max(filter(None, bumps), default=None)) is None:
                break
            tried.append(self._take_out(bump, contrast))

    def _take_out(self, bump: Bump, contrast: float) -> Bump:
        """Subtract a bump that is an object on its own. Returns where not to look again."""
        psf, apodised, grid = self._psf, self._apodised, self._grid
        blur = psf.smallest_sigma**2
        smooth = gaussian_transfer(blur, fourier.frequencies(apodised.shape)[2])
        height = grid.filtered(self.modes, bump.sigma).flat[grid.distance(bump).argmin()] / GAIN
        radii = math.sqrt(max(-psf.profile.base, 0.0)), LARGEST * min(apodised.shape)
        component = Component(*bump[1:], 2 * math.pi * bump.sigma**2 * height)
        for knots in (False, True):
            parts = [own for own in self._components if self._is_part(own, component, knots)]
            whole = self.modes + self._modes_of(parts)
            image = fourier.filtered(whole, smooth, apodised.shape)
            if (
                fitted := fit_large(image, psf.profile.base + blur, apodised, component, radii)
            ) is None:
                return bump
            fit, component = fitted, fitted.component
        others = [own for own in self._components if own not in parts]
        # The wings of a beam, or of a large source, are fainter than what is in their middle.
        kept = [*others, *(large.component for large in self.large_sources)]
        within = sum(
            own.flux
            for own in kept
            if math.dist(own.place, component.place) < component.radius and not own.is_contaminant
        )
        if (
            component.flux < within
            or component.area(psf.profile.base) < SMALLEST**2 * psf.beam_area
        ):
            return bump
        light = fourier.forward(_painted(component, psf) * apodised.taper)
        place = Bump(0.0, *component.disc)
        own, left = (grid.filtered(modes, component.radius) for modes in (light, whole - light))
        snr = own.max() / max(grid.scatter(left), math.sqrt(np.mean(left[grid.ring(place)] ** 2)))
        if not snr > contrast:
            return bump
        self.modes, self._components = whole - light, others
        if psf.follows != "exactly":
            component = component._replace(spectrum=self._spectrum_of(fit, smooth))
        covariance = covariance_of(fit, self.modes * smooth, apodised)
        self.large_sources.append(LargeSource(component, covariance, snr))
        return place

    def _modes_of(self, components: Sequence[Component]) -> np.ndarray:
        if any(own.spectrum for own in components):
            return self._residual.modes_of(components) * self._unweighted
        return quick_modes(components, self._psf)

    def _spectrum_of(self, fit: LargeFit, smooth: np.ndarray) -> tuple[float, ...]:
        """What the fit reads in each band, over what it would read of the source there."""
        psf, noise, (x, y, _) = self._psf, self._residual.noise, fit.pixels
        bands = noise.bands + band_modes(noise.changes(self._components), psf) * psf.rest
        if self.large_sources:
            bands -= _band_modes([large.component for large in self.large_sources], psf)
        own = fourier.forward(_painted(fit.component, psf) * self._apodised.taper) * psf.rest
        seen, unit = (
            fourier.images_of(modes * smooth, psf.shape)[:, y, x] @ fit.estimators[0]
            for modes in (bands, own)
        )
        return tuple((seen / unit).tolist())

    def _is_part(self, component: Component, large: Component, knots: bool) -> bool:
        """Anything wide on it is, and with `knots` so are the points that are likelier those."""
        base = self._psf.profile.base
        is_knot = knots and knot_odds(component, large, base) > 1
        is_on_it = large.falloff(base, *component.place) > EDGE
        return bool(
            is_on_it and (is_knot or component not in self._points) and not component.is_contaminant
        )
