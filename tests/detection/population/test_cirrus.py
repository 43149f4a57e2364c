import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import ncx2

from psnakes_dist.detection.population.amplitude_integral import ln_amplitude_integral
from psnakes_dist.detection.population.cirrus import (
    CUT,
    TAIL,
    USUAL_CIRRUS,
    cirrus_weight,
    clustering_kernel,
    ln_cirrus_density,
)
from psnakes_dist.detection.population.mixture import Exposure, Peaks, learn
from psnakes_dist.detection.population.validator import SNR_TABLE


def measured_density(snr):
    """Of sources from S/N 2 with a slope of 2.5, when fitting the position adds to the square."""
    true = np.geomspace(2, 2e4, 20_000)
    return np.array(
        [
            np.trapezoid(1.5 * 2**1.5 * true**-2.5 * 2 * nu * ncx2.pdf(nu**2, 3, true**2), true)
            for nu in snr
        ]
    )


def test_the_law_of_cirrus_peaks_is_normalised_to_their_weight():
    above_cut = quad(lambda snr: np.exp(ln_cirrus_density(snr, 2.0)), CUT, np.inf)[0]
    assert above_cut == pytest.approx(cirrus_weight(2.0))


def test_cirrus_peaks_are_counted_apart_from_sources():
    """Sources are even, with a slope of 2.5. Cirrus peaks are steeper, and follow the roughness."""
    rng, area = np.random.default_rng(0), 1e6
    rough = rng.lognormal(0, 0.5, 100_000)
    sources = 2 * rng.random(8000) ** (-1 / 1.5)
    sources = np.sqrt(
        (sources + rng.standard_normal(len(sources))) ** 2 + rng.chisquare(2, len(sources))
    )
    weights = cirrus_weight(rough)
    snr = np.r_[sources, CUT * rng.random(3000) ** (-1 / TAIL)]
    level = np.r_[rough[: len(sources)], rng.choice(rough, 3000, p=weights / weights.sum())]
    real, (snr, level) = (
        (np.arange(len(snr)) < len(sources))[snr > CUT],
        np.array([snr, level])[:, snr > CUT],
    )
    ln_integral = np.array([ln_amplitude_integral(SNR_TABLE, 1.0, nu) for nu in snr])
    ln_cirrus_peaks = np.array([ln_cirrus_density(*pair) for pair in zip(snr, level, strict=True)])
    edges = np.geomspace(CUT, 500, 30)
    ln_sources = np.interp(np.log(snr), np.log(edges), np.log(measured_density(edges)))
    peaks = Peaks(
        snr,
        ln_integral + np.log(2 * np.pi / snr**2),
        np.ones(len(snr)),
        np.zeros(len(snr)),
        np.full(len(snr), 2),
        ln_cirrus_peaks - ln_sources,
        *np.zeros((4, len(snr))),
    )
    beams = np.eye(len(USUAL_CIRRUS))[2] * area * weights.mean()
    population = learn(peaks, Exposure(np.array([area]), np.ones(1), np.zeros(1), beams), True)
    assert population.cirrus[2] * beams[2] == pytest.approx(3000, rel=0.08)
    assert population.density * area == pytest.approx(8000, rel=0.2)
    probability = expit(population.ln_odds(peaks))
    for low, high in ((0.1, 0.5), (0.5, 0.9), (0.9, 1)):
        near = (probability > low) & (probability <= high)
        assert real[near].mean() == pytest.approx(probability[near].mean(), abs=0.06)


def test_a_cirrus_peaks_companions_add_up_to_one():
    grid = np.mgrid[-15:15:0.1, -15:15:0.1].reshape(2, -1).T
    beams_each = 0.1**2 / (2 * np.pi * 2.3548**-2)
    assert clustering_kernel(grid, np.zeros((1, 2))).sum() * beams_each == pytest.approx(
        1, abs=0.02
    )


def peaks_at(places, snr, ln_wide):
    ln_integral = np.array([ln_amplitude_integral(SNR_TABLE, 1.0, nu) for nu in snr])
    edges = np.geomspace(CUT, 500, 30)
    ln_sources = np.interp(np.log(snr), np.log(edges), np.log(measured_density(edges)))
    ln_ratio = np.array([ln_cirrus_density(nu, 1.0) for nu in snr]) - ln_sources
    ln_evidence, one = ln_integral + np.log(2 * np.pi / snr**2), np.ones(len(snr))
    return Peaks(snr, ln_evidence, one, 0 * one, 2 * one, ln_ratio, ln_wide, one, places, 0 * one)


@pytest.mark.parametrize("resolved", [0.03, 0.4])
def test_a_point_away_from_the_clouds_is_likelier_real(resolved):
    """Cirrus comes in groups of eight. Sizes are 0 for points and 3 for wide things, each ± 1."""
    rng, side = np.random.default_rng(1), 1000
    sources = (2 * rng.random(3000) ** (-1 / 1.5) + rng.standard_normal(3000)) ** 2
    sources = np.sqrt(sources + rng.chisquare(2, 3000))
    sources = sources[sources > CUT]
    clouds = np.repeat(rng.uniform(0, side, (200, 2)), 8, axis=0) + rng.normal(0, 2, (1600, 2))
    places = np.r_[rng.uniform(0, side, (len(sources), 2)), clouds]
    snr = np.r_[sources, CUT * rng.random(1600) ** (-1 / TAIL)]
    real = np.arange(len(snr)) < len(sources)
    size = rng.normal(3 * (~real | (rng.random(len(snr)) < resolved)), 1)
    peaks, beams = peaks_at(places, snr, 3 * size - 4.5), side**2 / 1.133
    exposure = Exposure(np.array([beams]), np.ones(1), np.zeros(1), np.eye(5)[2] * beams)
    population = learn(peaks, exposure, True)
    probability = expit(population.ln_odds(population.with_nearby_cirrus(peaks)))
    assert population.companions > 0.8
    assert population.resolved == pytest.approx(resolved, abs=0.06)
    assert np.mean(probability[real & (snr > 5) & (size < 1.5)] > 0.5) > 0.95
    assert np.mean(probability[~real] > 0.5) < 0.05
