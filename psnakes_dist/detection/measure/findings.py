"""What can be asked of a patch once it has been searched."""

from functools import cached_property

import numpy as np

from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.measure.forced import Forced, forced_fluxes
from psnakes_dist.detection.measure.measurements import measure_all
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.blobs import blob_modes
from psnakes_dist.detection.patch.inputs import SourceModel
from psnakes_dist.detection.patch.likelihood import information
from psnakes_dist.detection.validation.population import LEVELS, PASSING_SNRS, Exposure


class Findings:
    """The sources of one patch, and the map without them. Each answer is made when it is asked."""

    def __init__(self, fit: JointFit, model: SourceModel):
        self._fit, self._model = fit, model
        self._residual, self._optics, self._background = fit.residual, fit.optics, fit.background

    @cached_property
    def candidates(self) -> np.ndarray:
        """MEASUREMENT rows."""
        return measure_all(self._fit, self._model.size_curves)

    @property
    def gaussian(self) -> np.ndarray:
        """Whether the background is Gaussian at each pixel."""
        return self._background.gaussian

    def places(self) -> list[tuple[float, float, float]]:
        """Of the accepted sources: the rough error of the position, x and y."""
        width = self._background.peak_width
        return [(width / source.peak.snr, *source.blob[:2]) for source in self._fit.accepted]

    def filtered_maps(self) -> tuple[np.ndarray, np.ndarray]:
        """The S/N at each pixel, sources included, and the amplitude's error."""
        background, radius = self._background, self._optics.typical_radius
        sources = blob_modes(self._fit.blobs(), self._optics) * background.weight
        modes = fourier.forward(background.likelihood.weighted) + sources
        nisnr = information(background.likelihood, radius).nisnr
        return background.local_snr(radius, modes), np.sqrt(background.variance) / nisnr

    def exposure(self, pixels: np.ndarray, area: float) -> Exposure:
        """An `area` that has the noise of the chosen pixels, in LEVELS equal parts."""
        likelihood, variance = self._background.likelihood, self._background.variance[pixels]
        ranks = ((np.arange(LEVELS) + 0.5) / LEVELS * variance.size).astype(int)
        rms = np.sqrt(np.sort(variance)[ranks]) if variance.size else np.ones(LEVELS)
        detectable, optics = np.zeros(LEVELS), self._optics
        if (prior := self._model.amplitude) is not None:
            nisnr = np.array([information(likelihood, r).nisnr for r in optics.radius.sample(5)])
            needed = np.multiply.outer(rms, np.outer(PASSING_SNRS, 1 / nisnr))
            detectable = prior.share_above(needed).mean(axis=(1, 2))
        noise = rms / information(likelihood, optics.typical_radius).nisnr
        return Exposure(np.full(LEVELS, area / LEVELS), noise, detectable)

    def forced(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> Forced:
        """Forced photometry, which changes the fit. A radius of NaN is the typical one."""
        optics = self._optics
        radii = np.nan_to_num(radii, nan=optics.typical_radius)
        return forced_fluxes(
            self._fit, np.c_[x, y, radii.clip(optics.radius.lower, optics.radius.upper)]
        )
