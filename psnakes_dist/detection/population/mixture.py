"""The density of sources, the slope of their counts, and the cirrus, learnt from the candidates.

Sources are sparse, so with density μ and evidences Bᵢ the likelihood of the peaks above a cut is
Π (1 + μ Bᵢ) · exp(−μ · area · share of sources that pass the cut). Noise peaks count for what
they are: no list of real sources is needed. Cirrus peaks are a second such population, which
adds its own term to each factor and to the exponent.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from psnakes_dist.detection.population.cirrus import (
    CUT,
    LOUD,
    TAIL,
    USUAL_CIRRUS,
    clustering_kernel,
    shares_of,
)
from psnakes_dist.model.priors import SNR_PRIOR

SLOPE_SCATTER = 0.4  # of the prior on the slope, about the default
SLOPES = np.linspace(1.2, 4.0, 57)
DEEPEST, SHALLOWEST = 0.2, 30.0  # the power law is trusted between these times the typical noise
MAX_STEPS = 200
ROUNDS = 3  # of finding the cirrus peaks, and then their companions
# Before the data, as (count, among so many): the sources that are as wide as cirrus, and the
# cirrus peaks that are companions of others.
USUAL_RESOLVED, USUAL_COMPANIONS = (3.0, 20.0), (1.0, 3.0)
FEWEST_RESOLVED = 0.02  # one galaxy among thousands of points is still no cirrus peak
# Of the bright, compact things that gather in emission. No map tells a source from a clump there,
# so this is a prior: they are likelier sources than not, and never sure for that reason alone.
GATHERED_SOURCES = 0.7
LEVELS = 8  # equal parts of a patch, by their noise
# The true S/N that just passes the cut, for equally likely draws of the noise. Fitting the
# position adds 2 to the measured (S/N)².
PASSING_SNRS = np.sqrt((CUT + ndtri((np.arange(64) + 0.5) / 64)) ** 2 - 2)
SNR_GRID = np.r_[np.arange(1.0, 12.0, 0.1), np.geomspace(12, SNR_PRIOR.upper, 400)]


class Exposure(NamedTuple):
    """Pieces of sky where sources are counted, one to each entry; and all the sky by foreground."""

    area: np.ndarray  # in the unit that the evidences' positions were integrated in
    noise: np.ndarray  # amplitude error
    detectable: np.ndarray  # share of a given amplitude prior that passes the cut
    cirrus_beams: np.ndarray = np.zeros(
        len(USUAL_CIRRUS)
    )  # beam areas, each times its `cirrus_weight`
    rough_area: float = 0.0  # that is clearly not Gaussian


class Peaks(NamedTuple):
    """What the odds of candidates depend on."""

    snr: np.ndarray
    ln_evidence: np.ndarray  # for a source, at one in each unit of area
    noise: np.ndarray
    knot_odds: np.ndarray  # that it is a part of a large source under it, against a source
    foreground: np.ndarray  # its intensity
    ln_cirrus_ratio: (
        np.ndarray
    )  # the evidence for a cirrus peak, at a height of 1, over that for a source
    ln_wide_ratio: np.ndarray  # what its size adds to that, if the source is a point
    cirrus_weight: np.ndarray  # 0 where it is not known
    places: np.ndarray  # in FWHM
    nearby_cirrus: np.ndarray  # the height of cirrus peaks here, if each has one companion

    @classmethod
    def of(cls, rows: np.ndarray, places: np.ndarray, resolutions: np.ndarray) -> "Peaks":
        """`resolutions` are in the unit of `places`."""
        fwhm = np.median(resolutions) if len(resolutions) else 1.0
        stored = (rows[name] for name in cls._fields[:-2])
        return cls._make([*stored, places / fwhm, np.zeros(len(rows))])

    def where(self, chosen: np.ndarray) -> "Peaks":
        return Peaks._make(values[chosen] for values in self)

    @property
    def ln_gathered_ratio(self) -> np.ndarray:
        """`ln_cirrus_ratio` for what gathers as cirrus peaks do, but has the counts of sources."""
        slope = SNR_PRIOR.slope - 1
        flatter = (TAIL - slope) * np.log(np.maximum(self.snr, 2.0) / CUT) + math.log(slope / TAIL)
        return self.ln_cirrus_ratio + flatter

    def ln_size_ratio(self, resolved: float) -> np.ndarray:
        """For a cirrus peak over a source, if this share of the sources is as wide."""
        return -np.logaddexp(math.log(1 - resolved) - self.ln_wide_ratio, math.log(resolved))


@dataclass(frozen=True)
class Population:
    """Sources per unit area. With a `slope`, those above S/N 2 where the error is `noise`."""

    density: float
    slope: float | None = None
    noise: float = 1.0
    cirrus: tuple[float, ...] = (0.0,) * len(USUAL_CIRRUS)  # the height of their law, by foreground
    shallowest: float = SHALLOWEST
    companions: float = 0.0  # the further cirrus peaks that each has around it
    resolved: float = (
        USUAL_RESOLVED[0] / USUAL_RESOLVED[1]
    )  # the share of sources as wide as cirrus peaks
    gathered: float = 0.0  # the bright, compact things that go with each cirrus peak
    # Of `companions`, the share that holds where the sky looks Gaussian. Resolved sources come in
    # groups too, so it is that of the run's area which shows emission.
    pervading: float = 1.0
    # In several bands: the share of the sources, and of the cirrus peaks, with each of the spectra.
    spectra: tuple[float, ...] = ()
    cirrus_spectra: tuple[float, ...] = ()

    def with_nearby_cirrus(self, peaks: Peaks) -> Peaks:
        """The peaks, with the `nearby_cirrus` of those of them that are cirrus peaks."""
        counted = (peaks.snr > CUT) & (peaks.cirrus_weight > 0) & (peaks.knot_odds < 1)
        if not (any(self.cirrus) and counted.any()):
            return peaks
        kernel = clustering_kernel(peaks.places, peaks.places[counted])
        for _ in range(ROUNDS):
            shares = self.cirrus_probability(peaks.where(counted))
            # They are drawn by their weight, so this is the mean weight of the places around them.
            usual = (shares.sum() + 1) / (np.sum(shares / peaks.cirrus_weight[counted]) + 1)
            peaks = peaks._replace(
                nearby_cirrus=kernel @ shares / usual * peaks.foreground.clip(self.pervading, 1)
            )
        return peaks

    def ln_odds(self, peaks: Peaks) -> np.ndarray:
        """Of a source, against noise and cirrus together. The peaks are `with_nearby_cirrus`."""
        return self._ln_source_odds(peaks) - np.logaddexp(0, self.ln_cirrus_odds(peaks))

    def _ln_source_odds(self, peaks: Peaks) -> np.ndarray:
        gathered = self._ln_gathered_odds(peaks) + math.log(GATHERED_SOURCES)
        return np.logaddexp(self.ln_odds_over_noise(peaks), gathered)

    def _ln_gathered_odds(self, peaks: Peaks) -> np.ndarray:
        with np.errstate(divide="ignore"):
            ln_heights = np.log(self.gathered * (shares_of(peaks.foreground) @ self.cirrus))
        return peaks.ln_evidence + ln_heights + peaks.ln_gathered_ratio

    def ln_odds_over_noise(self, peaks: Peaks) -> np.ndarray:
        ln_odds = math.log(self.density) + peaks.ln_evidence
        if self.slope is None:
            return ln_odds
        change = _posterior(self.slope)[0] - _posterior(SNR_PRIOR.slope)[0]
        tilt = np.interp(np.log(np.maximum(peaks.snr, 1)), np.log(SNR_GRID), change)
        return ln_odds + tilt + self.ln_depth_factor(peaks.noise)

    def ln_cirrus_odds(self, peaks: Peaks) -> np.ndarray:
        """Of emission against noise: a cirrus peak, a bright clump, or a large source's knot."""
        heights = (
            shares_of(peaks.foreground) @ self.cirrus
        ) + self.companions * peaks.nearby_cirrus
        with np.errstate(divide="ignore"):
            ln_ratio = np.log(heights) + peaks.ln_cirrus_ratio + peaks.ln_size_ratio(self.resolved)
            as_knot = np.log(peaks.knot_odds) + self._ln_source_odds(peaks)
        as_clump = self._ln_gathered_odds(peaks) + math.log(1 - GATHERED_SOURCES)
        return np.logaddexp(peaks.ln_evidence + ln_ratio, np.logaddexp(as_knot, as_clump))

    def cirrus_probability(self, peaks: Peaks) -> np.ndarray:
        return expit(self.ln_cirrus_odds(peaks) - np.logaddexp(0, self._ln_source_odds(peaks)))

    def ln_depth_factor(self, noise: np.ndarray) -> np.ndarray:
        """More sources reach S/N 2 where the map is deeper."""
        depth = np.clip(noise / self.noise, DEEPEST, self.shallowest)
        return (1 - (self.slope or 1)) * np.log(depth)

    def deboosting(self, snr: np.ndarray) -> np.ndarray:
        """The posterior mean amplitude under this slope, over that under the default's."""
        ratio = _posterior(self.slope or SNR_PRIOR.slope)[1] / _posterior(SNR_PRIOR.slope)[1]
        return np.interp(snr, SNR_GRID, ratio)


START = Population(1.0, gathered=0.1, pervading=0.0)  # of the learning


def learn(
    peaks: Peaks,
    exposure: Exposure,
    power_law: bool,
    density: float | None = None,
    start: Population = START,
) -> Population:
    """The likeliest population. With `power_law`, the evidences are for the default prior.

    A `density` that is given weighs sources against noise. Against cirrus peaks, the data still do.
    """
    peaks = peaks.where((peaks.snr > CUT) & (peaks.knot_odds < 1))
    learns_slope = power_law and density is None
    found = _learn_once(peaks, exposure, power_law, learns_slope, start)
    for _ in range(ROUNDS - 1):
        if not (peaks := found.with_nearby_cirrus(peaks)).nearby_cirrus.any():
            break
        found = _learn_once(peaks, exposure, power_law, learns_slope, start)
    if density is None:
        return found
    scale = density / found.density
    cirrus = tuple(height * scale for height in found.cirrus)
    return replace(found, density=density, cirrus=cirrus, companions=found.companions * scale)


def _learn_once(
    peaks: Peaks, exposure: Exposure, power_law: bool, learns_slope: bool, start: Population
) -> Population:
    counted = peaks.where(peaks.foreground < LOUD)
    if learns_slope:
        sources = _learn_power_law(counted, exposure, start)
    else:
        # A prior of which almost nothing can be seen says little about the density.
        share = (
            passing_share(SNR_PRIOR.slope) if power_law else np.maximum(exposure.detectable, 1e-4)
        )
        sources = _best_heights(
            start, counted, np.sum(exposure.area * share), exposure.cirrus_beams
        )[1]
    return _best_heights(sources, peaks, None, exposure.cirrus_beams)[1]


@cache
def passing_share(slope: float) -> float:
    """The share of the sources above S/N 2 that pass the cut."""
    return float(np.minimum((PASSING_SNRS / SNR_PRIOR.lower) ** (1 - slope), 1).mean())


def _learn_power_law(peaks: Peaks, exposure: Exposure, start: Population) -> Population:
    order = np.argsort(exposure.noise)
    below = np.cumsum(exposure.area[order])
    typical = float(exposure.noise[order][np.searchsorted(below, below[-1] / 2)])

    @cache
    def fit(slope: float) -> tuple[float, Population]:
        unit = replace(start, slope=slope, noise=typical)
        area = np.sum(exposure.area * np.exp(unit.ln_depth_factor(exposure.noise)))
        ln_likelihood, population = _best_heights(
            unit, peaks, area * passing_share(slope), exposure.cirrus_beams
        )
        return ln_likelihood - 0.5 * ((slope - SNR_PRIOR.slope) / SLOPE_SCATTER) ** 2, population

    low, high = 0, len(SLOPES) - 1
    while low < high:
        middle = (low + high) // 2
        if fit(SLOPES[middle + 1])[0] > fit(SLOPES[middle])[0]:
            low = middle + 1
        else:
            high = middle
    return fit(float(SLOPES[low]))[1]


def _best_heights(
    unit: Population, peaks: Peaks, effective_area: float | None, cirrus_beams: np.ndarray
) -> tuple[float, Population]:
    """The ln posterior, and `unit` with its density and its cirrus, by expectation maximisation.

    Without an area the density stays. Half a source is added, so that an empty sky has a density;
    and one cirrus peak to each rough foreground, with the area in which that is usual. Where the
    sky looks Gaussian a wide peak is a resolved source, unless much of the run shows emission.
    """
    shares, rough = shares_of(peaks.foreground), USUAL_CIRRUS > 0
    beams = cirrus_beams + 1 / np.where(rough, USUAL_CIRRUS, 1)
    in_emission = float(cirrus_beams[1:].sum() / max(cirrus_beams.sum(), 1e-30))
    most_in_gaussian = beams[0] * in_emission / beams[1]
    area = max(effective_area or 0.0, 1e-30)
    # Evidences of bright sources are huge, and only their ratios matter.
    offset = np.maximum(peaks.ln_evidence, 0)
    as_noise, as_source = np.exp(-offset), np.exp(unit.ln_odds_over_noise(peaks) - offset)
    ln_as_cirrus = peaks.ln_evidence - offset + peaks.ln_cirrus_ratio
    sources = len(shares) + 0.5
    cirrus = rough * (1 + shares.sum(axis=0) / 2)
    cirrus[0] = most_in_gaussian * cirrus[1]
    companions = np.divide(*USUAL_COMPANIONS)
    resolved, gathered = unit.resolved, unit.gathered * (effective_area is None)
    as_gathered = np.exp(np.minimum(peaks.ln_evidence - offset + peaks.ln_gathered_ratio, 600))
    sized = peaks.ln_wide_ratio != 0
    for _ in range(MAX_STEPS):
        ln_size = peaks.ln_size_ratio(resolved)
        as_cirrus = np.exp(np.minimum(ln_as_cirrus + ln_size, 600))
        source = as_source * (1.0 if effective_area is None else sources / area)
        heights = shares @ (cirrus / beams)
        cirrus_peak = heights * as_cirrus
        companion = companions * peaks.nearby_cirrus * as_cirrus
        galactic = gathered * heights * as_gathered
        total = as_noise + source + galactic + cirrus_peak + companion + 1e-300
        before = sources, cirrus
        sources, attached = 0.5 + np.sum(source / total), np.sum(companion / total)
        both = cirrus / beams * ((as_cirrus + gathered * as_gathered) / total @ shares)
        gathered = np.sum(galactic / total) / (np.sum(cirrus_peak / total) + 10)
        cirrus = 1.0 * rough + both / (1 + gathered)
        cirrus[0] = min(cirrus[0], most_in_gaussian * cirrus[1])
        companions = _share(attached, attached + np.sum(cirrus_peak / total), USUAL_COMPANIONS)
        others = sized * (as_noise + source + galactic) / total
        wide = others @ (resolved * np.exp(ln_size))
        resolved = max(_share(wide, others.sum(), USUAL_RESOLVED), FEWEST_RESOLVED)
        if abs(sources - before[0]) < 1e-4 and np.abs(cirrus - before[1]).max() < 1e-4:
            break
    # Each peak's size counts against that of a point, or of a cirrus peak if that is likelier.
    ln_sizes = np.minimum(peaks.ln_wide_ratio, 0) - ln_size
    ln_posterior = (
        np.sum(np.log(total) + ln_sizes)
        - sources
        + 0.5 * math.log(sources)
        + np.log(cirrus[rough]).sum()
        - cirrus.sum()
        - attached
    )
    return float(ln_posterior), replace(
        unit,
        density=unit.density if effective_area is None else float(sources / area),
        cirrus=tuple((cirrus / beams).tolist()),
        companions=companions,
        resolved=resolved,
        pervading=max(unit.pervading, in_emission),
        gathered=float(gathered) if effective_area is None else unit.gathered,
    )


def _share(count: float, among: float, usual: tuple[float, float]) -> float:
    return float((count + usual[0]) / (among + usual[1]))


@lru_cache(maxsize=128)
def _posterior(slope: float) -> tuple[np.ndarray, np.ndarray]:
    """On SNR_GRID: ln evidence up to a term that no slope changes, and the mean true S/N.

    The area of the position's posterior goes as 1/s, for a true S/N of s.
    """
    nodes, weights = np.polynomial.legendre.leggauss(32)
    low, high = np.maximum(SNR_GRID - 6, SNR_PRIOR.lower)[:, None], SNR_GRID[:, None] + 6
    s = (low + high) / 2 + nodes * (high - low) / 2
    prior = (slope - 1) * (s / SNR_PRIOR.lower) ** -slope
    mass = weights * (high - low) * prior * np.exp(-0.5 * (s - SNR_GRID[:, None]) ** 2) / s
    return np.log(mass.sum(axis=1)), (mass * s).sum(axis=1) / mass.sum(axis=1)
