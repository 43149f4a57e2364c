"""The foreground: how far the background is from Gaussian at each place, with the sources out.

The traceless Hessian of the filtered map is large on a ridge, and zero at the centre of anything
round. In Gaussian noise its power is the filter's own, and says nothing about a peak. In emission
it follows the filaments more closely than a local variance can.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import zeta

from psnakes_dist.detection.likelihood.matched_filter import flux_error
from psnakes_dist.detection.noise.interface import GAUSSIAN_EXCESS, Background
from psnakes_dist.detection.observation.apodisation import ApodisedPatch, taper_of
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import profile_modes
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.detection.population.cirrus import LOUD
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.blurring import blurred

# In the source's sigmas: the blur that favours emission over white noise, and the neighbourhood.
BLUR, NEIGHBOURHOOD = 0.8, 2.0
RIDGE_SHARE = 0.25  # of the roughness is that at the very place
LEAST_SUPPORT = 0.05  # that a neighbourhood is taken to have
SPREAD = (0.15, 0.85)  # the quantiles that unevenness is read between; 2.07 sigma for a Gaussian


ROUGH = 1.5  # the intensity from which a place counts as emission in errors and flags
# The unevenness at which a patch's foreground has each whole intensity below LOUD.
UNEVENNESS = (1.0, 1.15, 1.42, 1.8)


class Foreground(NamedTuple):
    """Two maps."""

    intensity: np.ndarray  # from 0 where it looks Gaussian, to LOUD where it has raised the noise
    roughness: np.ndarray  # over what the local noise implies; 1 on average


def foreground_of(scene: Scene, residual: Residual) -> Foreground:
    """Measured on one filter's residual, without any candidate."""
    background, psf, modes = residual.background, scene.psf, residual.modes()
    if scene.apodised.noise is not None and psf.beam is None:  # the paper's case: all is known
        return Foreground(np.broadcast_to(0.0, psf.shape), np.broadcast_to(1.0, psf.shape))
    if rejected := scene.rejected_components():
        modes = modes - residual.modes_of(rejected)
    roughness, unevenness = _roughness(modes, background, scene.apodised, psf)
    ellipses = [source for source in scene.accepted if not source.component.is_round]
    if (share := float(np.interp(unevenness, UNEVENNESS[:2], (0, 1)))) and (
        ellipses or scene.artefacts
    ):
        # In emission those may be pieces of ridges, which is what the roughness is to show.
        back = [*scene.artefacts, *(own for source in ellipses for own in source.parts)]
        for source in ellipses:
            flux = source.free.snr * flux_error(source.likelihood, source.free.radius)
            back.append(Component(*source.free.disc, -flux, spectrum=source.spectrum))
        modes = modes + share * residual.modes_of(back)
        roughness, unevenness = _roughness(modes, background, scene.apodised, psf)
    calm = float(np.interp(unevenness, UNEVENNESS, range(LOUD)))
    if background.is_even:
        return Foreground(np.broadcast_to(calm, psf.shape), roughness)
    # Where the quiet parts show emission, what passed for shallow data is taken to be more of it.
    loudness = background.loudness if calm >= 1 else background.excess
    return Foreground(np.interp(loudness, (1, GAUSSIAN_EXCESS), (calm, LOUD)), roughness)


def _roughness(
    modes: np.ndarray, background: Background, apodised: ApodisedPatch, psf: PSF
) -> tuple[np.ndarray, float]:
    """Its map, from the `modes` of the weighted residual; and its unevenness.

    That is its spread across the patch over a Gaussian field's, less 2 standard errors.
    """
    shape, sigma = apodised.shape, psf.sigma(psf.typical_radius)
    profile = psf.profile._replace(base=psf.profile.base + (BLUR * sigma) ** 2)
    gain = profile_modes(profile, psf.typical_radius, shape)
    error = background.response.flux_error(psf.typical_radius)
    plus, cross = (
        fourier.normalised(modes, gain * turn, shape, error) for turn in _spin_two(shape)
    )
    power = np.square(plus, out=plus) + np.square(cross, out=cross)
    ridge = background.over_local_noise(power, apodised)
    around = blurred(np.multiply(ridge, apodised.support, dtype=np.float32), NEIGHBOURHOOD * sigma)
    around /= _support_within(apodised, NEIGHBOURHOOD * sigma)

    clear = apodised.clear_of_holes(round(2 * sigma))[::3, ::3]
    quiet = clear & background.gaussian[::3, ::3]  # the rest has a foreground of its own
    sample = around[::3, ::3][quiet if 4 * quiet.sum() > clear.sum() else clear]
    ranks = [round(share * (len(sample) - 1)) for share in (SPREAD[0], 0.5, SPREAD[1])]
    low, middle, high = np.sort(sample)[ranks] if len(sample) else (0, 0, 0)
    if not low > 0:
        return np.ones(shape), 0.0
    mean = float(np.minimum(sample, 5 * middle).mean())
    level = (1 - RIDGE_SHARE) / mean * around + RIDGE_SHARE / mean * ridge

    samples = _exponentials(background.response.weight, gain, NEIGHBOURHOOD * sigma, shape)
    # ζ(2, n) is the variance of the logarithm of a mean of n exponentials.
    spread = math.log(high / low) / (2.07 * math.sqrt(zeta(2, samples)))
    neighbourhoods = 9 * len(sample) / (4 * np.pi * (NEIGHBOURHOOD * sigma) ** 2)
    return np.maximum(level, 1e-3), spread / (1 + 2 * math.sqrt(0.5 / neighbourhoods))


def _support_within(apodised: ApodisedPatch, sigma: float) -> np.ndarray:
    if apodised.holes is None:
        return _taper_within(apodised.shape, apodised.taper_width, sigma)
    return np.maximum(blurred(apodised.support, sigma), LEAST_SUPPORT)


@lru_cache(maxsize=8)
def _taper_within(shape: tuple[int, ...], width: int, sigma: float) -> np.ndarray:
    return np.maximum(blurred(taper_of(shape, width)[0], sigma), LEAST_SUPPORT)


def _exponentials(
    weight: np.ndarray, gain: np.ndarray, sigma: float, shape: tuple[int, ...]
) -> float:
    """In Gaussian noise, the mean over a neighbourhood is nearly that of so many exponentials.

    Its variance is the sum over lags of the parts' squared covariances, times the overlap of two
    neighbourhoods that far apart. Every second or fourth mode is enough for such short lags.
    """
    step = 4 if min(shape) > 64 * sigma else 2
    turns, overlap = _lags(shape, step, sigma)
    power = weight[::step, ::step] * gain[::step, ::step] ** 2
    parts = [fourier.normalised(power, turn, overlap.shape, 1 / power.max()) for turn in turns]
    variance = 2 * np.sum((parts[0] ** 2 + parts[1] ** 2 + 2 * parts[2] ** 2) * overlap)
    return float((parts[0][0, 0] + parts[1][0, 0]) ** 2 / variance)


@lru_cache(maxsize=8)
def _lags(shape: tuple[int, ...], step: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The products of the two parts' gains, and the overlap at each lag, which sums to 1."""
    plus, cross = (turn[::step, ::step] for turn in _spin_two(shape))
    lag_y, lag_x = (np.fft.fftfreq(size, 1 / size) for size in (len(plus), 2 * plus.shape[1] - 2))
    overlap = np.outer(np.exp(-((lag_y / sigma) ** 2) / 4), np.exp(-((lag_x / sigma) ** 2) / 4))
    return np.array([plus**2, cross**2, plus * cross]), overlap / overlap.sum()


@lru_cache(maxsize=4)
def _spin_two(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """cos 2φ and sin 2φ of each mode."""
    eta_y, eta_x, _ = fourier.frequencies(shape)
    twice = 2 * np.arctan2(eta_y, eta_x)
    return np.cos(twice), np.sin(twice)
