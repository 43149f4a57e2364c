import numpy as np
import pytest
from scipy.integrate import quad

from psnakes_dist.detection.noise.filter_bank import RARE_LOSS, filter_bank
from psnakes_dist.detection.population.mixture import Peaks, Population
from psnakes_dist.detection.population.spectra import Seen, ln_evidence_of, weigh_spectra
from psnakes_dist.detection.population.spectral_mixture import Spectra
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.spectrum_prior import Kind, SpectrumPrior, spectrum_prior

GHZ = np.array([90.0, 150.0, 220.0])
PRIOR = spectrum_prior([Bandpass.at(ghz) for ghz in GHZ])
COVARIANCE = np.array([[0.4, 0.15, 0.1], [0.15, 0.8, 0.4], [0.1, 0.4, 3.3]])
NORMAL = np.linalg.inv(COVARIANCE)


def at_snr(index, snr):
    law = (GHZ / 150) ** np.asarray(index)[..., None]
    return law * (snr / np.sqrt(np.sum(law @ NORMAL * law, axis=-1)))[..., None]


@pytest.mark.parametrize("snr", [-3.0, 1.0, 4.0, 7.0, 300.0])
def test_the_evidence_of_one_spectrum_is_the_integral_over_the_counts(snr):
    peak = max(snr, 2.0)
    top = peak * (snr - peak / 2)

    def integrand(s):
        return 1.5 / 2 * (s / 2) ** -2.5 * np.exp(s * snr - s * s / 2 - top) / s

    expected = top + np.log(quad(integrand, max(2, peak - 9), peak + 9)[0])
    assert ln_evidence_of(snr) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("unit", [np.ones(3), np.array([1e-12, 1.0, 1e9])])
def test_evidence_and_fluxes_with_a_scatter_match_sampling_from_the_prior(unit):
    rng, measured, spectrum = np.random.default_rng(0), np.array([7.0, 5.0, 6.0]), at_snr(-0.3, 1.0)
    snr = 2 * rng.random(2_000_000) ** (-1 / 1.5)
    fluxes = snr[:, None] * spectrum * (1 + 0.1 * rng.standard_normal((len(snr), 3)))
    weights = (
        np.exp(fluxes @ NORMAL @ measured - np.sum(fluxes @ NORMAL * fluxes, axis=1) / 2) / snr
    )
    # The closed form holds the scatter at that of the best amplitude.
    prior = SpectrumPrior.exactly(spectrum * unit)._replace(scatters=np.array([0.1]))
    weighed = weigh_spectra(Seen(NORMAL @ measured / unit, NORMAL / np.outer(unit, unit)), prior)
    assert weighed.ln_evidence[0] == pytest.approx(np.log(weights.mean()), abs=0.15)
    assert weighed.fluxes[0] / unit == pytest.approx(weights @ fluxes / weights.sum(), rel=0.02)


@pytest.mark.parametrize("fluxes", [(900, 5, 700), (0, 400, 0), (-300, -200, 10)])
def test_a_bright_source_of_no_usual_spectrum_keeps_its_own_fluxes(fluxes):
    weighed = weigh_spectra(Seen(NORMAL @ fluxes, NORMAL), PRIOR)
    assert weighed.mean_fluxes(PRIOR.weights) == pytest.approx(fluxes, abs=0.5)


def test_a_few_filters_see_every_spectrum():
    bank, laws = (
        filter_bank(PRIOR, NORMAL, np.ones(3), True),
        at_snr(np.r_[-1:0:10j, 2.8:4:10j], 1.0),
    )
    filters = bank.spectra / np.sqrt(NORMAL.sum())
    assert 2 <= len(filters) <= 5 and bank.shares.sum() == pytest.approx(1)
    assert (filters @ NORMAL @ laws.T).max(axis=0).min() > 0.9
    alone = np.eye(3) / np.sqrt(NORMAL.diagonal())
    assert (filters @ NORMAL @ alone).max(axis=0).min() > np.sqrt(1 - RARE_LOSS)


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_the_share_of_dusty_sources_is_learnt(share):
    rng, count = np.random.default_rng(1), 800
    index = np.where(dusty := rng.random(count) < share, 3.4, -0.7) + rng.normal(0, 0.3, count)
    fluxes = at_snr(index, 6.0) + rng.multivariate_normal(np.zeros(3), COVARIANCE, count)
    seen = Seen(fluxes @ NORMAL, np.broadcast_to(NORMAL, (count, 3, 3)))
    each, nothing = np.ones(count), np.zeros(count)
    peaks = Peaks(6 * each, 15 * each, each, *[nothing] * 5, np.zeros((count, 3)), nothing)
    spectra = Spectra(weigh_spectra(seen, PRIOR).ln_evidence, PRIOR.weights, True)
    learnt = spectra.learn(peaks, Population(1.0))
    assert np.sum(np.array(learnt.spectra)[PRIOR.kinds == Kind.DUSTY]) == pytest.approx(
        dusty.mean(), abs=0.03
    )
    gain = spectra.reweighed(peaks, learnt).ln_evidence - peaks.ln_evidence
    assert np.sign(gain[dusty].mean() - gain[~dusty].mean()) == np.sign(share - 0.5)
