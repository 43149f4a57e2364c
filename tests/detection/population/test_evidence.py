import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp

from psnakes_dist import ColouredBackground, ExponentialPrior, GaussianPrior, PowerLawPrior, detect
from psnakes_dist.detection.population.amplitude_integral import ln_amplitude_integral
from psnakes_dist.detection.population.laplace import golden_phi
from psnakes_dist.detection.population.mixture import Exposure, Peaks, learn
from psnakes_dist.detection.population.validator import SNR_TABLE
from psnakes_dist.model.prior_table import tabulate
from tests.fields import coloured_noise, gaussian

SIZE, X, Y, RADIUS = 160, 79.3, 80.6, 4.0


@pytest.mark.parametrize("snr", [-2.0, 1.0, 4.0, 9.0, 40.0])
@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        ((0.5, 3.0), stats.uniform(0.5, 2.5)),
        (ExponentialPrior(1.0), stats.expon()),
        (GaussianPrior(4.0, 0.5), stats.norm(4, 0.5)),
        (PowerLawPrior(2.5, 0.1, 100), stats.truncpareto(1.5, 1e3, scale=0.1)),
    ],
)
def test_the_amplitude_integral_matches_quadrature(prior, reference, snr):
    table = tabulate(prior, "amplitude")
    a = np.linspace(table.lower, min(table.upper, 30), 400_001)
    terms = reference.logpdf(a) + 2 * a * snr - 2 * a**2
    expected = terms.max() + np.log(np.trapezoid(np.exp(terms - terms.max()), a))
    assert ln_amplitude_integral(table, 2.0, snr) == pytest.approx(expected, abs=0.006)


def dense_ln_evidence(image, power, amplitude, ln_prior, radii, snr):
    """∫ L/L₀ π over a 4-D grid, with the likelihood by plain FFTs and sums."""
    weighted, pixels = np.fft.ifft2(np.fft.fft2(image) / power).real, np.arange(SIZE)
    offsets = np.linspace(-1, 1, 41) * min(14 * RADIUS / snr, 2.5 * RADIUS)
    edges = np.linspace(
        max(RADIUS * (1 - 12 / snr), radii[0]), min(RADIUS * (1 + 12 / snr), radii[1]), 41
    )
    terms = []
    for radius in (edges[1:] + edges[:-1]) / 2:
        alpha = np.mean(np.abs(np.fft.fft2(gaussian(image.shape, 80, 80, 1, radius))) ** 2 / power)
        down, across = (
            np.exp(-0.5 * ((pixels - at - offsets[:, None]) / radius) ** 2) for at in (Y, X)
        )
        gamma = (down @ weighted @ across.T)[np.hypot(offsets[:, None], offsets) <= offsets[-1]]
        best = gamma.max() / alpha
        cuts = np.linspace(*np.clip(best + np.array([-9, 9]) / alpha**0.5, *amplitude), 201)
        a = (cuts[1:] + cuts[:-1]) / 2
        terms.append(
            logsumexp(np.outer(gamma, a) - a**2 * alpha / 2 + ln_prior(a))
            + np.log(cuts[1] - cuts[0])
        )
    return logsumexp(terms) + np.log(
        (offsets[1] - offsets[0]) ** 2 * (edges[1] - edges[0]) / (radii[1] - radii[0])
    )


@pytest.mark.parametrize("snr", [3, 4, 6, 10, 30, 100, 1000])
@pytest.mark.parametrize(("w_instrument", "power_law"), [(1.0, False), (1.0, True), (0.3, False)])
def test_the_exact_evidence_matches_a_dense_quadrature(snr, w_instrument, power_law):
    spectrum = ColouredBackground(6.0, w_instrument)
    power = spectrum(np.hypot(np.fft.fftfreq(SIZE)[:, None], np.fft.fftfreq(SIZE)))
    source = gaussian((SIZE, SIZE), X, Y, 1, RADIUS)
    amplitude = snr / np.sqrt(np.mean(np.abs(np.fft.fft2(source)) ** 2 / power))
    # Noise near the source, and none at the edges, where this sum wraps and `detect` does not.
    noise = coloured_noise(source.shape, spectrum, np.random.default_rng(snr)) * gaussian(
        source.shape, X, Y, 0.3, 8
    )
    image, bounds = amplitude * source + noise, (0.6 * amplitude, 2 * amplitude)
    prior, reference = bounds, stats.uniform(bounds[0], bounds[1] - bounds[0])
    if power_law:
        prior, reference = (
            PowerLawPrior(2.5, *bounds),
            stats.truncpareto(1.5, 2 / 0.6, scale=bounds[0]),
        )
    row = detect(
        image, amplitude=prior, radius=(3, 6), expected_sources=1, noise=spectrum, threshold=1e-6
    )[0]
    expected = dense_ln_evidence(image, power, bounds, reference.logpdf, (3, 6), snr) - np.log(
        SIZE**2
    )
    assert row["ln_odds"] == pytest.approx(expected, abs=0.1)


def hmcl_source(**changes):
    """The source whose Laplace prior term is 5.21803, for V_T = 64000 and N = 8."""
    arguments = {
        "amplitude": (0.5, 1.0),
        "radius": (5, 10),
        "expected_sources": 8,
        "noise": 2.0,
        "border": 20,
    }
    return detect(gaussian((200, 200), 100, 100, 0.75, 7), **arguments | changes)[0]["ln_odds"]


def test_laplace_has_the_corrected_prior_term():
    ln_likelihood = 0.75**2 * np.pi * 49 / 4 / 2
    assert hmcl_source(evidence="laplace") == pytest.approx(ln_likelihood - 5.21803, abs=2e-3)
    assert hmcl_source(evidence="laplace", phi=0.5) == pytest.approx(
        ln_likelihood - 5.21803 + np.log(0.5), abs=2e-3
    )


def test_phi_by_the_golden_rule_and_by_its_integral():
    assert [golden_phi(isnr) for isnr in (5, 6, 7)] == [0.75, 1.0, 1.15]
    plain = hmcl_source(evidence="laplace")
    assert hmcl_source(evidence="laplace", phi="golden") - plain == pytest.approx(np.log(0.75))
    # The integral is an average of exact over Laplace, here on a source in the priors' middle.
    assert hmcl_source(evidence="laplace", phi="integral") == pytest.approx(hmcl_source(), abs=0.3)
    wide = {
        "amplitude": (5, 50),
        "threshold": 1e-300,
        "evidence": "laplace",
        "radius": (5, 10),
        "noise": 2.0,
        "expected_sources": 1,
    }
    bright = gaussian((128, 128), 64, 64, 20, 7)
    assert detect(bright, **wide, phi="integral")[0]["ln_odds"] == pytest.approx(
        detect(bright, **wide)[0]["ln_odds"], abs=0.02
    )


def test_a_delta_position_prior_leaves_only_the_amplitude_integral():
    alpha = np.pi * 49 / 4
    integral = quad(lambda a: np.exp(alpha * (a * 0.75 - a**2 / 2)) / 0.5, 0.5, 1)[0]
    assert hmcl_source(position_prior="delta", radius=7) == pytest.approx(
        np.log(8 / 160**2 * integral), abs=1e-3
    )


@pytest.mark.parametrize("slope", [1.8, 3.0])
def test_density_and_slope_are_learnt_among_noise_peaks(slope):
    rng, area = np.random.default_rng(0), 2e6
    true = 2 * rng.random(20_000) ** (1 / (1 - slope))
    snr = np.r_[
        np.sqrt((true + rng.standard_normal(len(true))) ** 2 + rng.chisquare(2, len(true))),
        np.sqrt(20.25 + rng.exponential(2, 23)),
    ]
    snr = snr[snr > 4]
    # Peaks of unit width: the position's posterior has an area of 2π / (s ν).
    ln_evidence = np.array(
        [ln_amplitude_integral(SNR_TABLE, 1.0, nu) + np.log(2 * np.pi / nu**2) for nu in snr]
    )
    peaks = Peaks(snr, ln_evidence, np.ones(len(snr)), *np.zeros((7, len(snr))))
    population = learn(peaks, Exposure(np.array([area]), np.ones(1), np.zeros(1)), True)
    assert population.slope == pytest.approx(slope, abs=0.11)
    assert population.density * area == pytest.approx(20_000, rel=0.12)
