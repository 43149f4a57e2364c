"""The images and the modes of components, to be added to a patch or taken out of it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import Likelihood, best_flux
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.ellipses import SUPPORT, add_modes, paint_ellipse
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.lanes import LANES, load, store

UNALIASED = 1.15  # variance; a wider Gaussian's aliases are under 0.04% where modes have weight
FEW = 16  # Gaussians; one transform is quicker than a sum of more


def component_modes(components: Sequence[Component], psf: PSF) -> np.ndarray:
    """The modes of the components' profiles, whatever their spectra."""
    return fourier.forward(_painted(components, psf))


def quick_modes(components: Sequence[Component], psf: PSF) -> np.ndarray:
    """The same but for their aliases. A few round ones are summed without a transform."""
    profile = psf.profile
    if not (
        0 < len(components) * len(profile.shares) <= FEW
        and all(component.is_round and not component.is_contaminant for component in components)
    ):
        return component_modes(components, psf)
    x, y, radius, flux = np.array([own[:4] for own in components]).T[..., None]
    variances = profile.base + profile.growth * radius**2
    if variances.min() < UNALIASED:
        return component_modes(components, psf)
    down, across = (
        _shifted_transfers(place.repeat(len(profile.shares)), variances.ravel(), etas.ravel())
        for place, etas in zip((y, x), fourier.frequencies(psf.shape), strict=False)
    )
    return down * (flux * profile.shares).ravel() @ across.T


def first_band_image(components: Sequence[Component], psf: PSF) -> np.ndarray:
    """What they add to it."""
    image = _painted(_in_band(components, psf, 0), psf)
    if components and not psf.transfers.is_all_gaussian:
        image = fourier.convolved(image, psf.rest[0])
    return image


def _in_band(components: Sequence[Component], psf: PSF, band: int) -> list[Component]:
    return [
        own._replace(flux=own.flux * (own.spectrum or psf.spectrum)[band]) for own in components
    ]


def _painted(components: Sequence[Component], psf: PSF) -> np.ndarray:
    image, profile = np.zeros(psf.shape), psf.profile
    for component in components:
        if component.is_round:
            profiles.paint(image, psf.profile_of(component), *component[:4])
        elif component.is_line:
            (dx, dy), width = component.half_length, component.axes[0]
            count = math.ceil(2 * math.hypot(dx, dy) / math.sqrt(profile.base + width**2))
            for share in ((2 * np.arange(count) + 1) / count - 1).tolist():
                x, y = component.x + share * dx, component.y + share * dy
                profiles.paint(image, profile, x, y, width, component.flux / count)
        else:
            paint_ellipse(
                image, component.x, component.y, component.spread(profile.base), component.flux
            )
    return image


def unit_modes(component: Component, psf: PSF) -> np.ndarray:
    """Of one component of unit flux, in single precision. Only a narrow one takes a transform."""
    profile, (rows, columns) = psf.profile_of(component), psf.shape
    variances = profile.base + profile.growth * component.radius**2
    if (
        component.is_line
        or variances.min() - math.hypot(component.plus, component.cross) < UNALIASED
    ):
        return component_modes([component._replace(flux=1.0)], psf).astype(np.complex64)
    if component.is_round:
        eta_y, eta_x, _ = fourier.frequencies(psf.shape)
        down = _shifted_transfers(np.full(len(variances), component.y), variances, eta_y.ravel())
        across = _shifted_transfers(np.full(len(variances), component.x), variances, eta_x.ravel())
        return _outer_sum((down * profile.shares).astype("c8"), across.T.astype("c8", order="C"))
    modes = np.zeros((rows, columns // 2 + 1), np.complex64)
    add_modes(modes, columns, component.x, component.y, component.spread(profile.base), 1.0)
    return modes


@compiled
def _shifted_transfers(places: np.ndarray, variances: np.ndarray, etas: np.ndarray) -> np.ndarray:
    """(frequency, Gaussian): their transforms along one axis. `etas` are as numpy orders them."""
    result, step = np.zeros((len(etas), len(places)), np.complex128), 2 * math.pi * abs(etas[1])
    size = round(2 * math.pi / step)
    for part, variance in enumerate(variances):
        # Each is the one before times a running ratio. Smaller numbers would be slow to multiply.
        value, shrink = 1.0 + 0j, math.exp(-variance * step**2)
        ratio = cmath.exp(complex(-variance * step**2 / 2, -step * places[part]))
        for at in range(min(int(SUPPORT / (step * math.sqrt(variance))), size // 2) + 1):
            result[at, part] = value
            if at and etas[-1] < 0:
                result[size - at, part] = value.conjugate()
            value, ratio = value * ratio, ratio * shrink
    return result


@compiled
def _outer_sum(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Their matrix product. Most rows of a wide Gaussian are 0."""
    result = np.zeros((len(down), across.shape[1]), np.complex64)
    whole = across.shape[1] // LANES * LANES
    for y in range(len(down)):
        for part, factor in enumerate(down[y]):
            if factor != 0:
                for x in range(0, whole, LANES):
                    store(result, (y, x), load(result, (y, x)) + load(across, (part, x)) * factor)
                for x in range(whole, across.shape[1]):
                    result[y, x] += factor * across[part, x]
    return result


def band_modes(components: Sequence[Component], psf: PSF) -> np.ndarray:
    """The modes of the components' profiles in each band, which `psf.rest` turns into its own."""
    if len(psf.spectrum) == 1:
        return component_modes(_in_band(components, psf, 0), psf)[None]
    sought = [own for own in components if not own.spectrum]
    modes = np.multiply.outer(psf.spectrum, component_modes(sought, psf))
    for band in range(len(modes) if len(sought) < len(components) else 0):
        others = _in_band([own for own in components if own.spectrum], psf, band)
        modes[band] += component_modes(others, psf)
    return modes


def best_component(likelihood: Likelihood, x: float, y: float, radius: float) -> Component:
    """The component at this place and size whose flux fits best."""
    return Component(x, y, radius, best_flux(likelihood, x, y, radius))
