"""Emission that the filter of one spectrum does not quite cancel.

A knot of dust whose colour is not the patch's usual one shows plainly in the other combinations of
the bands, and a little in that filter. So ν is louder where the bands misfit the spectrum. In
Gaussian noise the two are independent. How much louder is measured on the patch itself.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import profile_modes
from psnakes_dist.detection.population.cirrus import CLEAR
from psnakes_dist.detection.scene.own_spectra import seen_at
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.model.systematics import SYSTEMATICS

UNUSUAL = 0.05  # a misfit counts from the χ² that Gaussian noise passes so often
USUAL_SLOPE = 0.15  # before the data, with as large an error; simulated cirrus has 0.1 to 0.5


class Leakage(NamedTuple):
    """The variance of ν rises by `slope` for each unit of misfit."""

    slope: float = 0.0

    def inflation(
        self, residual: Residual, component: Component, variance: float, snr: float
    ) -> float:
        """At a source with this S/N, where ν has this variance."""
        if not self.slope:
            return 1.0
        rho, normal = seen_at(residual, (component,)).in_noise(variance)
        misfit = _misfits(residual, rho[:, None], normal, (SYSTEMATICS.spectrum * snr) ** 2)[1]
        return 1 + self.slope * misfit.item()


def leakage_of(scene: Scene) -> Leakage:
    """None unless the sources follow one spectrum exactly, and there are bands to spare."""
    residual, psf, used = scene.residual, scene.psf, scene.apodised.usable[::2, ::2]
    if psf.follows != "exactly" or len(psf.spectrum) - len(psf.nulled) < 2 or not used.any():
        return Leakage()
    modes, typical = fourier.forward_all(residual.maps), Component(0, 0, psf.typical_radius, 1.0)
    # Some of the faint sources are such knots.
    if faint := tuple(own.component for own in scene.accepted if own.snr < CLEAR):
        modes += residual.weights.modes_of(faint)
    maps = fourier.images_of(
        modes * profile_modes(psf.profile, psf.typical_radius, psf.shape), psf.shape
    )
    rho = maps[:, ::2, ::2][:, used] / np.sqrt(residual.background.variance[::2, ::2][used])
    squares, misfits = _misfits(residual, rho, residual.weights.normal((typical,)))
    # Least squares, with the variance of ν² and the pixels that make one sample of it.
    weights = misfits / (
        2 * (1 + 2 * USUAL_SLOPE * misfits) ** 2 * math.pi * residual.peak_width**2 / 4
    )
    slope = (weights @ (squares - 1) + 1 / USUAL_SLOPE) / (weights @ misfits + USUAL_SLOPE**-2)
    return Leakage(max(float(slope), 0.0))


def _misfits(
    residual: Residual, rho: np.ndarray, normal: np.ndarray, allowed: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """For ρ as (band, place): ν², and the unusual χ² about the spectrum, for each freedom."""
    spectrum, freedom = np.array(residual.psf.spectrum), len(rho) - len(residual.psf.nulled) - 1
    squares = (spectrum @ rho) ** 2 / (spectrum @ normal @ spectrum)
    chi2 = np.sum(inverse(normal, 1e-9) @ rho * rho, axis=0) - squares
    return squares, np.maximum(chi2 - chdtri(freedom, UNUSUAL) - allowed, 0) / freedom
