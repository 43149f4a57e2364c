"""What can be asked of a patch once it has been searched."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.large.sources import LargeSource
from psnakes_dist.detection.likelihood.matched_filter import information
from psnakes_dist.detection.likelihood.painting import first_band_image
from psnakes_dist.detection.measure.beam_probes import BRIGHT, PROBE, beam_probes
from psnakes_dist.detection.measure.confusion import confusion_of
from psnakes_dist.detection.measure.forced import Forced, forced_fluxes
from psnakes_dist.detection.measure.measurements import measure_all
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import SourceModel
from psnakes_dist.detection.population.cirrus import LOUD, cirrus_weight, shares_of
from psnakes_dist.detection.population.mixture import LEVELS, PASSING_SNRS, Exposure
from psnakes_dist.detection.scene.foreground import ROUGH, Foreground, foreground_of
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.detection.scene.spatial_index import SpatialIndex
from psnakes_dist.kernels.statistics import clipped_squares

LOW_TAIL = -3.5  # S/N; faint sources fill the other tail

# What a source would meet at a place. The fields are as in MEASUREMENT.
CONDITIONS = np.dtype(
    [
        (name, float)
        for name in ("x", "y", "noise", "foreground", "cirrus_weight", "loudness", "support")
    ]
)


class Scatter(NamedTuple):
    """Sums over the residual's S/N map, in independent samples."""

    samples: float
    squares: float
    low: float  # those below LOW_TAIL


class Findings:
    """The sources of one patch, and the map without them. Each answer is made when it is asked."""

    def __init__(self, fit: Scene, model: SourceModel, large_sources: Sequence[LargeSource] = ()):
        self._fit, self._model, self._large_sources = fit, model, large_sources
        self._residual, self._psf, self._background = fit.residual, fit.psf, fit.background

    @cached_property
    def candidates(self) -> np.ndarray:
        """MEASUREMENT rows."""
        rows = measure_all(self._fit, self._foreground, self._large_sources)
        # Emission is skewed too, and its peaks have a law of their own.
        if (share := np.maximum(1 - rows["foreground"], 0)).any():
            rows["ln_evidence"] += share * confusion_of(self._fit).ln_gain(rows["snr"])
        return rows

    @property
    def has_emission(self) -> bool:
        """Whether any of the patch has a foreground with cirrus peaks."""
        return bool(self._foreground.intensity.any())

    def beam_probes(self) -> np.ndarray:
        if not any(source.peak.snr >= BRIGHT for source in self._fit.accepted):
            return np.zeros(0, PROBE)  # which saves measuring the foreground
        return beam_probes(self._fit, self._foreground.intensity)

    def negatives(self) -> np.ndarray:
        """(x, y) of the things of the other sign, each once however many components it took."""
        distinct = SpatialIndex[Component]()
        for negative in sorted(self._fit.negatives, key=self._residual.snr_of):
            if not distinct.covers(negative.x, negative.y):
                distinct.add(
                    negative, negative.x, negative.y, 2 * self._psf.resolution(negative.radius)
                )
        return distinct.rows[:, :2]

    def artefacts(self) -> np.ndarray:
        """(x, y) of the middles of the hits and lines that were taken out."""
        return np.reshape([own.place for own in self._fit.artefacts], (-1, 2))

    def scatter(self, pixels: np.ndarray) -> Scatter:
        """Over those of the chosen pixels that are clear of holes and of loud emission."""
        apodised, width = self._fit.apodised, self._background.peak_width
        snr = self._residual.local_snr(self._psf.typical_radius)
        used, each = pixels & apodised.clear_of_holes(round(2 * width)), 1 / (np.pi * width**2)
        used &= self._background.gaussian
        count, squares = clipped_squares(snr, used, 100.0)  # no artefact speaks for the map
        low = np.count_nonzero((snr < LOW_TAIL) & used)
        return Scatter(each * count, each * squares, each * low)

    def components(self) -> list[Component]:
        """The accepted sources, wanted or not, and the large sources."""
        return [
            *(own for source in self._fit.accepted for own in source.parts),
            *(large.component for large in self._large_sources),
        ]

    def places(self) -> list[tuple[float, float, float]]:
        """Of the accepted sources: the approximate error of the position, x and y."""
        width = self._background.peak_width
        return [(width / source.peak.snr, *source.component.place) for source in self._fit.accepted]

    def maps(self) -> np.ndarray:
        """The S/N at each pixel, sources included, and the amplitude's error; then, in the first
        band, the accepted sources, and the other candidates."""
        psf, background = self._psf, self._background
        maps = np.empty((4, *psf.shape), np.float32)
        maps[0] = background.snr_with_sources(psf.typical_radius)
        maps[1] = background.rms / information(background.likelihood, psf.typical_radius).nisnr
        maps[2], maps[3] = (
            first_band_image(own, psf)
            for own in (self.components(), self._fit.rejected_components())
        )
        return maps

    def exposure(self, pixels: np.ndarray, area: float) -> Exposure:
        """An `area` in pixels that is like the chosen ones. Its quiet part has LEVELS pieces."""
        likelihood, psf, at = self._background.likelihood, self._psf, _indices(pixels)
        intensity, each = self._foreground.intensity[at], area / max(len(at[0]), 1)
        cirrus = cirrus_weight(self._foreground.roughness[at]) @ shares_of(intensity)
        variance = self._background.variance[at][intensity < LOUD]
        ranks = ((np.arange(LEVELS) + 0.5) / LEVELS * variance.size).astype(int)
        rms = np.sqrt(np.sort(variance)[ranks]) if variance.size else np.ones(LEVELS)
        detectable = np.zeros(LEVELS)
        if (prior := self._model.amplitude) is not None:
            nisnr = np.array([information(likelihood, r).nisnr for r in psf.radius.sample(5)])
            needed = np.multiply.outer(rms, np.outer(PASSING_SNRS, 1 / nisnr))
            detectable = prior.share_above(needed).mean(axis=(1, 2))
        return Exposure(
            area=np.full(LEVELS, each * variance.size / LEVELS),
            noise=rms / information(likelihood, psf.typical_radius).nisnr,
            detectable=detectable,
            cirrus_beams=cirrus * each / psf.beam_area,
            rough_area=each * np.count_nonzero(intensity > ROUGH),
        )

    def conditions(self, pixels: np.ndarray, count: int) -> np.ndarray:
        """CONDITIONS at `count` of the chosen pixels, which span their range of noise evenly."""
        y, x = _indices(pixels)
        ranks = ((np.arange(count) + 0.5) / count * len(x)).astype(int)
        chosen = np.argsort(self._background.variance[y, x], kind="stable")[ranks]
        x, y, rows = x[chosen], y[chosen], np.zeros(count, CONDITIONS)
        residual, radius = self._residual, self._psf.typical_radius
        rows["x"] = x
        rows["y"] = y
        rows["cirrus_weight"] = cirrus_weight(self._foreground.roughness[y, x])
        rows["foreground"] = self._foreground.intensity[y, x]
        rows["loudness"] = self._background.loudness[y, x]
        places = rows[["x", "y"]].tolist()
        variance = np.array([residual.at(*place).variance for place in places])
        rows["noise"] = np.sqrt(variance) / information(self._background.likelihood, radius).nisnr
        whole = self._fit.apodised.holes is None
        rows["support"] = whole or [residual.information_share(*place) for place in places]
        return rows

    def forced(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> Forced:
        """Forced photometry, which changes the fit. A radius of NaN is the typical one."""
        psf = self._psf
        radii = np.nan_to_num(radii, nan=psf.typical_radius)
        limits = (psf.radius.lower, psf.radius.upper) if psf.points else psf.table_range
        return forced_fluxes(self._fit, np.c_[x, y, radii.clip(*limits)])

    @cached_property
    def _foreground(self) -> Foreground:
        return foreground_of(self._fit)


def _indices(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of those that are true, sooner than np.nonzero gives them."""
    return np.divmod(np.flatnonzero(pixels), pixels.shape[1])
