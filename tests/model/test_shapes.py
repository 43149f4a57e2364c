import numpy as np
import pytest
from astropy import units as u
from scipy.integrate import quad

from psnakes_dist import ColouredBackground, InputError
from psnakes_dist.model import spectra
from psnakes_dist.model.beams import GaussianBeam, RoundBeam
from psnakes_dist.model.sz_profiles import BetaTemplate, GnfwTemplate
from psnakes_dist.model.templates import expand


@pytest.mark.parametrize("template", [BetaTemplate(), GnfwTemplate()])
def test_gaussians_follow_a_cluster_and_keep_its_flux(template):
    mixture, r = expand(template), np.linspace(0.1, 2, 20)
    heights = mixture.area * mixture.shares / (2 * np.pi * mixture.variances)
    np.testing.assert_allclose(
        np.exp(-0.5 * r[:, None] ** 2 / mixture.variances) @ heights,
        template.profile(r),
        atol=0.005,
    )
    flux = quad(lambda at: 2 * np.pi * at * template.profile(np.array([at]))[0], 0, 10, points=[5])[
        0
    ]
    assert mixture.area == pytest.approx(flux, rel=0.003)


def test_gnfw_has_the_published_ratio_of_y5r500_to_y500():
    assert GnfwTemplate().within(5) / GnfwTemplate().within(1) == pytest.approx(1.796, abs=0.003)


def test_a_template_with_a_sharp_edge_is_refused():
    class Ring:
        def profile(self, r):
            return 1e-3 * np.exp(-r) + (np.abs(r - 1) < 0.05)

    with pytest.raises(InputError, match="too sharp"):
        expand(Ring())


def test_a_gaussian_profile_gives_the_gaussian_beam():
    radii, exact = np.linspace(0, 12, 40), GaussianBeam(2.0, 2.0)
    beam, eta = RoundBeam.from_profile(radii, np.exp(-(radii**2) / 8)), np.linspace(0, 0.3, 20)
    np.testing.assert_allclose(beam.transfer(eta, 0 * eta), exact.transfer(eta, 0 * eta), atol=1e-3)
    assert (beam.sigma, beam.area(1.5)) == pytest.approx((2.0, exact.area(1.5)), rel=3e-3)


def test_the_papers_spectrum_has_its_correlation_function():
    eta = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.fftfreq(128))
    correlation = np.fft.ifft2(ColouredBackground(5.0, 0.2, rms=3.0)(eta)).real
    assert (correlation[0, 0], correlation[0, 5]) == pytest.approx((9.0, 9 * 0.8 * np.exp(-0.5)))


def test_spectra_agree_with_astropy_and_the_sz_null():
    law = u.thermodynamic_temperature(143 * u.GHz, 2.7255 * u.K)
    assert spectra.cmb_anisotropy(np.array(143.0)) == pytest.approx(
        (2.7255 * u.K).to_value(u.mJy / u.sr, law)
    )
    assert list(np.sign(spectra.thermal_sz(np.array([217.3, 217.7])))) == [-1, 1]
    assert spectra.thermal_sz(np.array(1.0)) / spectra.cmb_anisotropy(
        np.array(1.0)
    ) == pytest.approx(-2, abs=1e-3)
    ratio = np.divide(*spectra.modified_black_body(np.array([2.0, 1.0]), 1.5, 500.0))
    assert ratio == pytest.approx(2**3.5, rel=1e-3)
