"""What can be asked of a patch once it has been searched."""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from psnakes_dist.detection.large.sources import LargeSource
from psnakes_dist.detection.likelihood.matched_filter import information
from psnakes_dist.detection.likelihood.painting import first_band_image
from psnakes_dist.detection.measure.forced import Forced, forced_fluxes
from psnakes_dist.detection.measure.measurements import measure_all
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import SourceModel
from psnakes_dist.detection.population.cirrus import LOUD, cirrus_weight, shares_of
from psnakes_dist.detection.population.mixture import LEVELS, PASSING_SNRS, Exposure
from psnakes_dist.detection.scene.foreground import ROUGH, Foreground, foreground_of
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.kernels.spatial_index import SpatialIndex
from psnakes_dist.kernels.statistics import clipped_squares

LOW_TAIL = -3.5  # S/N; faint sources fill the other tail

# What a source would meet at a place. The fields are as in MEASUREMENT; `kind` is its population.
CONDITIONS = np.dtype(
    [
        (name, float)
        for name in (
            "x",
            "y",
            "noise",
            "foreground",
            "cirrus_weight",
            "loudness",
            "support",
            "kind",
        )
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
        self._foreground_in = cache(partial(foreground_of, fit))

    @cached_property
    def candidates(self) -> np.ndarray:
        """MEASUREMENT rows."""
        return measure_all(self._fit, self._foreground_in, self._large_sources)

    @property
    def has_emission(self) -> bool:
        """Whether any of the patch has a foreground with cirrus peaks."""
        return bool(self._foreground.intensity.any())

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
        apodised, width = self._fit.apodised, self._residual.peak_width
        snr = self._residual.local_snr(self._psf.typical_radius)
        used, each = pixels & apodised.clear_of_holes(round(2 * width)), 1 / (np.pi * width**2)
        used &= self._background.gaussian
        count, squares = clipped_squares(snr, used, 100.0)  # no artefact speaks for the map
        low = np.count_nonzero((snr < LOW_TAIL) & used)
        return Scatter(each * count, each * squares, each * low)

    def components(self) -> list[Component]:
        """The accepted sources, wanted or not, and the large sources, with radii as in the rows."""
        return [own._replace(radius=self._psf.in_first_map(own.radius)) for own in self._components]

    @property
    def _components(self) -> list[Component]:
        return [
            *(own for source in self._fit.accepted for own in source.parts),
            *(large.component for large in self._large_sources),
        ]

    def maps(self) -> np.ndarray:
        """The S/N at each pixel, sources included, and the amplitude's error; then, in the first
        band, the accepted sources, and the other candidates."""
        psf, background = self._psf, self._background
        maps = np.empty((4, *psf.shape), np.float32)
        maps[0] = self._residual.noise.highest_snr()
        maps[1] = background.rms / background.response.information(psf.typical_radius).nisnr
        maps[2], maps[3] = (
            first_band_image(own, psf)
            for own in (self._components, self._fit.rejected_components())
        )
        return maps

    def fluxes_of_points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flux of a point at each pixel, with the sources put back, and its error; and what
        one at the origin leaves in that map. Beside a hole, a point has only some of its light."""
        psf, background, apodised = self._psf, self._background, self._fit.apodised
        error = np.broadcast_to(
            background.rms * background.response.flux_error(psf.typical_radius), psf.shape
        )
        width = psf.sigma(psf.typical_radius) / np.sqrt(2)
        share = gaussian_filter(apodised.support, width, mode="wrap").clip(0.3)
        flux = self._residual.noise.highest_snr() * error / share
        return flux, error / np.sqrt(share), background.response.profile

    def exposure(self, pixels: np.ndarray, area: float) -> Exposure:
        """An `area` in pixels that is like the chosen ones. Its quiet part has LEVELS pieces."""
        likelihood, psf, at = self._residual.response.likelihood, self._psf, _indices(pixels)
        intensity, each = self._foreground.intensity[at], area / max(len(at[0]), 1)
        cirrus, quiet = np.zeros(LOUD + 1), 0.0
        filters = [own for own in self._residual.filters if own.psf is psf]
        counted = [own for own in filters if own.background.is_common] or filters
        for own in counted:
            share = own.background.share / sum(one.background.share for one in counted)
            level, roughness = (values[at] for values in self._foreground_in(own))
            cirrus += share * cirrus_weight(roughness) @ shares_of(level)
            quiet += share * np.count_nonzero(level < LOUD)
        variance = self._background.variance[at][intensity < LOUD]
        ranks = ((np.arange(LEVELS) + 0.5) / LEVELS * variance.size).astype(int)
        rms = np.sqrt(np.sort(variance)[ranks]) if variance.size else np.ones(LEVELS)
        detectable = np.zeros(LEVELS)
        if (prior := self._model.amplitude) is not None:
            nisnr = np.array([information(likelihood, r).nisnr for r in psf.radius.sample(5)])
            needed = np.multiply.outer(rms, np.outer(PASSING_SNRS, 1 / nisnr))
            detectable = prior.share_above(needed).mean(axis=(1, 2))
        return Exposure(
            area=np.full(LEVELS, each * quiet / LEVELS),
            noise=rms / information(likelihood, psf.typical_radius).nisnr,
            detectable=detectable,
            cirrus_beams=cirrus * each / psf.beam_area,
            rough_area=each * np.count_nonzero(intensity > ROUGH),
        )

    def conditions(self, pixels: np.ndarray, count: int) -> np.ndarray:
        """CONDITIONS at `count` of the chosen pixels, which span their range of noise evenly.

        Where spectra are free, half of them are for each population.
        """
        y, x = _indices(pixels)
        ranks = ((np.arange(count) + 0.5) / count * len(x)).astype(int)
        chosen = np.argsort(self._background.variance[y, x], kind="stable")[ranks]
        x, y, rows = x[chosen], y[chosen], np.zeros(count, CONDITIONS)
        rows["x"], rows["y"], kinds = x, y, 2 if self._psf.follows == "freely" else 1
        for kind in range(kinds):
            residual, own, at = (
                self._filter_of(kind),
                rows[kind::kinds],
                (y[kind::kinds], x[kind::kinds]),
            )
            intensity, roughness = self._foreground_in(residual)
            own["kind"], own["cirrus_weight"] = kind, cirrus_weight(roughness[at])
            own["foreground"], own["loudness"] = intensity[at], residual.background.loudness[at]
            variance = [residual.variance_of_fit(*place) for place in own[["x", "y"]].tolist()]
            own["noise"] = (
                np.sqrt(variance) / residual.information(self._psf.typical_radius, 1.0).nisnr
            )
        places, whole = rows[["x", "y"]].tolist(), self._fit.apodised.holes is None
        rows["support"] = whole or [self._residual.information_share(*place) for place in places]
        return rows[np.argsort(rows["kind"], kind="stable")]

    def forced(self, x: np.ndarray, y: np.ndarray, radii: np.ndarray) -> Forced:
        """Forced photometry, which changes the fit. A radius of NaN is the typical one."""
        psf = self._psf
        radii = np.nan_to_num(radii, nan=psf.typical_radius)
        limits = (psf.radius.lower, psf.radius.upper) if psf.points else psf.table_range
        forced = forced_fluxes(self._fit, np.c_[x, y, radii.clip(*limits)])
        return forced._replace(radius=np.array(list(map(psf.in_first_map, forced.radius))))

    @property
    def _foreground(self) -> Foreground:
        return self._foreground_in(self._residual)

    def _filter_of(self, kind: int) -> Residual:
        """The one that finds the commonest spectrum of a population."""
        prior = self._psf.spectrum_prior
        commonest = prior.spectra[np.argmax(prior.weights * (prior.kinds == kind))]
        return self._residual.nearest(tuple(commonest))


def _indices(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of those that are true, sooner than np.nonzero gives them."""
    return np.divmod(np.flatnonzero(pixels), pixels.shape[1])
