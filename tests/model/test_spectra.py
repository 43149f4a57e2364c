import numpy as np
import pytest
from astropy import units as u
from scipy.integrate import quad

from psnakes_dist import InputError
from psnakes_dist.model import spectra
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.scaling import ScalingRelation
from psnakes_dist.plan.products.relation import relation_of
from psnakes_dist.settings.loading import load_config
from psnakes_dist.sky.reading.bandpass_file import read_bandpass
from psnakes_dist.sky.units import parse_unit

GHZ = np.array([30.0, 90, 150, 217, 353, 545])
KEV = 1.160451812e7


def test_the_relativistic_spectrum_has_the_published_first_order():
    """Y₀ + θ Y₁ of Itoh, Kohyama & Nozawa 1998."""
    x, theta = GHZ / 56.7902, 0.1 / 511.0
    t, s = x / np.tanh(x / 2), x / np.sinh(x / 2)
    first = -10 + 47 / 2 * t - 42 / 5 * t**2 + 7 / 10 * t**3 + s**2 * (7 / 5 * t - 21 / 5)
    change = spectra.relativistic_sz(GHZ, 0.1 * KEV) - spectra.thermal_sz(GHZ)
    np.testing.assert_allclose(change / spectra.cmb_anisotropy(GHZ) / theta, first, rtol=0.02)


@pytest.mark.parametrize("kev", [2, 15, 60])
def test_scattering_keeps_the_photons_and_gives_them_the_known_energy(kev):
    from scipy.special import kve

    ghz, theta = np.geomspace(0.05, 40_000, 3000), kev / 511.0
    change, x = spectra.relativistic_sz(ghz, kev * KEV), ghz / 56.7902
    black_body = spectra.cmb_anisotropy(ghz[:2500]) * -np.expm1(-x[:2500]) / x[:2500]
    assert abs(np.trapezoid(change / ghz, ghz)) < 1e-3 * np.trapezoid(abs(change) / ghz, ghz)
    gain = np.trapezoid(change, ghz) / np.trapezoid(black_body, ghz[:2500])
    assert gain == pytest.approx(4 * kve(3, 1 / theta) / kve(2, 1 / theta), rel=2e-3)


def test_a_temperature_in_kev_is_that_of_electrons():
    def spectrum(given):
        return load_config({"maps": ["m.fits"], "source": {"spectrum": given}}).source.spectrum

    assert spectrum({"temperature": "5 keV"}) == spectrum({"kind": "sz", "temperature": "5keV"})
    for wrong in ({"kind": "sz", "temperature": "5 K"}, {"kind": "dust", "temperature": "5 keV"}):
        with pytest.raises(InputError, match="like 5keV"):
            spectrum(wrong)


@pytest.mark.parametrize("unit", ["K_CMB", "K_RJ", "MJy/sr"])
def test_a_unit_is_the_mean_of_its_own_spectrum_over_the_bandpass(unit):
    def intensity(ghz):
        if unit == "MJy/sr":
            return 1e9 * 143 / ghz
        law = (
            u.thermodynamic_temperature(ghz * u.GHz, 2.7255 * u.K)
            if unit == "K_CMB"
            else u.brightness_temperature(ghz * u.GHz)
        )
        return (1 * u.K).to_value(u.mJy / u.sr, law)

    ramp = Bandpass.of(np.array([110.0, 180.0]), np.array([0.0, 1.0]), -1.0)
    expected = quad(lambda ghz: intensity(ghz) * (ghz - 110), 110, 180)[0] / (70**2 / 2)
    assert parse_unit(unit).millijansky_per_sr(143e9, 1, 1, ramp) == pytest.approx(
        expected, rel=1e-4
    )


def test_a_bandpass_file_may_fall_and_have_headings_errors_and_a_zero(tmp_path):
    rows = "".join(f"{ghz},{float(120 < ghz < 170)},0.01\n" for ghz in range(400, -1, -1))
    (path := tmp_path / "pass.csv").write_text("GHz,response,error\n" + rows)
    assert read_bandpass(path, -1, False, 143).centre == pytest.approx(145, abs=0.01)
    to_temperature = np.log(169.5 / 120.5) / (1 / 120.5 - 1 / 169.5)
    assert read_bandpass(path, -1, True, None).centre == pytest.approx(to_temperature, abs=0.02)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("120e9 1\n170e9 1\n", "not Hz"),
        ("4.0 1\n5.6 1\n", "centred on 4.8"),
        ("120 -3\n143 0\n170 -3\n", "not in dB"),
        ("n/a 0.5\n120 1\n170 1\n", "first row"),
        ("120\n170\n", "frequency and response"),
    ],
)
def test_a_wrong_bandpass_file_is_refused(tmp_path, text, cure):
    (tmp_path / "pass.txt").write_text(text)
    with pytest.raises(InputError, match=cure):
        read_bandpass(tmp_path / "pass.txt", -1, False, 143)


def test_the_default_relation_has_plancks_published_constants():
    """θ* is 6.997′ at 3 × 10¹⁴ solar masses and 500 Mpc, and 10⁻⁴ Mpc² there is 0.00472724′²."""
    relation: ScalingRelation = relation_of({"maps": ["m.fits"]}, None, {})
    z, cosmology = 0.2, relation.cosmology
    near, growth = 500 / cosmology.angular_diameter_distance(z).value, cosmology.efunc(z)
    assert relation.theta500(3e14, z) == pytest.approx(6.997 * growth ** (-2 / 3) * near, rel=1e-3)
    expected = 0.00472724 * 10**-0.19 / 2**1.79 * growth**0.66 * near**2
    assert relation.y500(3e14, z) == pytest.approx(expected, rel=1e-4)
