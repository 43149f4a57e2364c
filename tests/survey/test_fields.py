import numpy as np
import pytest
from astropy.io import fits

from psnakes_dist import InputError
from psnakes_dist.catalogue.flags import Flag
from tests.fields import SIGMA_PER_FWHM, Field

BEAM = {"BUNIT": "JY/BEAM", "BMAJ": 4 / 60, "BMIN": 4 / 60}


@pytest.fixture
def search(survey, tmp_path):
    def run(field, image, entry=None, cards=BEAM, **settings):
        path = field.write(tmp_path / "field.fits", image, **cards)
        return survey({"maps": [{"path": path} | (entry or {})], **settings}, overwrite=True)

    return run


@pytest.mark.parametrize(
    ("projection", "reference"),
    [("TAN", (40, 50)), ("SIN", (0, 90)), ("CAR", (0, 0)), ("AIT", (0, 0))],
)
def test_fluxes_do_not_depend_on_the_projection(search, projection, reference):
    field, places = Field(200, 1.0, projection, reference), [(0, 0), (35.3, -20.8), (-30.1, 40.4)]
    table = search(
        field, field.noise() / 100 + sum(field.source(*place, 2.0, 4.0) for place in places)
    )
    assert np.sum(table["snr"] > 6) == 3
    for place in places:
        row = field.row_at(table, *place, within=0.03)
        assert (row["flux"], row["amplitude"], row["radius"]) == pytest.approx(
            (2000, 2, 4 * SIGMA_PER_FWHM), rel=0.01
        )


def test_an_elliptical_beam_turns_the_right_way(search):
    field, cards = Field(), BEAM | {"BMAJ": 7 / 60, "BPA": 30.0}
    (row,) = search(field, field.noise() + field.source(10, 5, 100, 7.0, 4.0, 30.0), cards=cards)
    assert (row["flux"], row["flags"]) == (pytest.approx(1e5, rel=0.01), 0)
    east, north = np.linalg.eigh(row["covariance"][:2, :2])[1][:, -1]
    assert np.degrees(np.arctan2(east, north)) % 180 == pytest.approx(30, abs=3)


def test_a_beam_from_a_radial_profile(search, tmp_path):
    field, r = Field(), np.linspace(0, 20, 200)
    np.savetxt(
        tmp_path / "beam.txt",
        np.c_[
            60 * r,
            sum(a * np.exp(-0.5 * (r / w / SIGMA_PER_FWHM) ** 2) for a, w in ((0.8, 4), (0.2, 9))),
        ],
    )
    image = field.noise() + field.source(3, 3, 800, 4.0) + field.source(3, 3, 200, 9.0)
    (row,) = search(field, image, {"beam": {"profile": tmp_path / "beam.txt", "unit": "arcsec"}})
    assert (row["amplitude"], row["flags"]) == (pytest.approx(1000, rel=0.005), 0)


def test_a_beam_smaller_than_the_pixel(search):
    field = Field()
    image = field.noise()
    image[70, 90] += 200
    (row,) = search(field, image, {"fwhm": "3 arcsec"}, cards={"BUNIT": "Jy/pix"})
    assert (row["flux"], row["amplitude"]) == pytest.approx((2e5, 200), rel=0.03)
    assert row["position_err"] == pytest.approx(12**-0.5, rel=0.05)


def test_blends_are_split_and_extended_sources_are_not(search):
    field = Field()
    image = (
        field.noise()
        + field.source(-30, 0, 40, 4.0)
        + field.source(-30, 5.5, 25, 4.0)
        + field.source(30, 0, 30, 8.0)
    )
    table = search(field, image)
    assert np.sum(table["snr"] > 5) == 3
    for north, amplitude in ((0, 40), (5.5, 25)):
        row = field.row_at(table, -30, north, within=0.3)
        assert abs(row["amplitude"] - amplitude) < 3.5 * row["amplitude_err"]
        assert row["flags"] == Flag.BLENDED
        assert row["extended_flux"] is np.ma.masked
    row = field.row_at(table, 30, 0)
    assert row["flags"] == Flag.EXTENDED
    assert (row["extended_flux"], row["radius"]) == pytest.approx(
        (30e3 * 4, 8 * SIGMA_PER_FWHM), rel=0.04
    )


def test_dips_with_a_size_and_priors_in_units(search):
    field = Field()
    source = {
        "template": "gaussian",
        "sign": "negative",
        "radius": ["1 arcmin", "300 arcsec"],
        "amplitude": ["2000 mJy/beam", 20],
    }
    (row,) = search(
        field,
        field.noise() - field.source(0, 0, 10, np.hypot(4, 3 / SIGMA_PER_FWHM)),
        source=source,
    )
    assert (row["amplitude"], row["radius"]) == pytest.approx((-10, 3), rel=0.08)


def test_a_template_object_is_written_into_the_settings(search, survey, tmp_path):
    class Wide:
        def profile(self, r):
            return np.exp(-(r**2) / 8)

    field = Field()
    image = field.noise() + field.source(0, 0, 20, np.hypot(4, 3 / SIGMA_PER_FWHM))
    (row,) = search(field, image, source={"template": Wide(), "radius": ["0.5 arcmin", "3 arcmin"]})
    assert row["radius"] == pytest.approx(1.5, rel=0.05)
    assert survey(tmp_path / "run" / "config.yaml", "again")["flux"][0] == row["flux"]


def test_a_filament_is_flagged_and_does_not_flood_the_catalogue(search):
    from scipy.ndimage import gaussian_filter, maximum_filter

    field = Field(200)
    clouds = np.exp(1.2 * (cirrus := gaussian_filter(field.noise(1), 2.5)) / cirrus.std())
    emission = 40 * clouds * np.exp(-0.5 * ((np.arange(200) - 100) / 10) ** 2)
    table = search(field, field.noise() + emission)
    knots_above_noise = np.sum((emission == maximum_filter(emission, 3)) & (emission > 5))
    unsure = table["flags"] & Flag.MAYBE_EMISSION > 0
    assert np.sum(~unsure) < knots_above_noise / 2
    assert unsure.any() and len(table) <= knots_above_noise
    assert np.all((table["flags"] & Flag.NON_GAUSSIAN)[table["snr"] > 5])


def test_maps_come_back_in_the_inputs_pixels(search, tmp_path):
    field = Field()
    noise = field.noise()
    noise[:20] = np.nan
    (row,) = search(
        field, noise + field.source(0.5, 0.5, 50, 4.0), output={"maps": "snr,noise,residual"}
    )
    snr, error, residual = (
        fits.getdata(tmp_path / "run" / f"{name}.fits") for name in ("snr", "noise", "residual")
    )
    np.testing.assert_allclose(residual, noise, atol=1.0)
    assert np.isnan(snr[:20]).all() and np.nanmax(snr) == pytest.approx(row["snr"], rel=0.03)
    assert np.std(snr[110:]) == pytest.approx(1, abs=0.1)
    assert np.nanmedian(error) == pytest.approx(1 / (np.sqrt(np.pi) * 4 * SIGMA_PER_FWHM), rel=0.06)


def test_a_map_without_noise_has_just_its_sources(search):
    field = Field()
    table = search(field, 1 + field.source(0, 0, 5, 4.0) + field.source(30, 30, 2, 4.0))
    for place, amplitude in (((0, 0), 5), ((30, 30), 2)):
        assert field.row_at(table, *place)["amplitude"] == pytest.approx(amplitude, rel=0.01)
    assert np.sum(table["amplitude"] > 0.01) == 2
    assert len(table) < 6


@pytest.mark.parametrize("value", [0.0, np.nan, 3.0])
def test_a_blank_map_is_refused(search, value):
    with pytest.raises(InputError, match="nothing to search"):
        search(Field(), np.full((160, 160), value))


@pytest.mark.parametrize(
    ("form", "last", "power"), [("p_eta", 2, 4.0), ("cl", 40_000, 4 * np.radians(1 / 60) ** 2)]
)
def test_a_spectrum_as_it_stands_in_the_map(search, tmp_path, form, last, power):
    field = Field()
    np.savetxt(tmp_path / "power.txt", np.c_[np.linspace(0, last, 5), np.full(5, power)])
    noise = {"observed": {"path": tmp_path / "power.txt", "form": form}}
    (row,) = search(field, 2 * field.noise() + field.source(0, 0, 30, 4.0), {"noise": noise})
    assert row["amplitude_err"] == pytest.approx(
        2 / (np.sqrt(np.pi) * 4 * SIGMA_PER_FWHM), rel=0.02
    )


def test_the_goodness_of_fit_does_not_depend_on_rounding(search):
    field = Field()
    places = [(east, north) for east in range(-60, 61, 30) for north in range(-60, 61, 30)]
    image = field.noise() + sum(field.source(*place, 8, 4.0) for place in places)
    one, other = (search(field, scale * image) for scale in (1, 1.1))
    for place in places:
        chi2 = field.row_at(one, *place)["reduced_chi2"]
        assert field.row_at(other, *place)["reduced_chi2"] == pytest.approx(chi2, rel=0.01)
