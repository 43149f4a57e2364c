"""Ellipses, close pairs and large galaxies, through whole runs."""

import re

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from benchmarks import flat_skies, shaped_skies
from psnakes_dist.catalogue.flags import Flag
from tests.fields import SIGMA_PER_FWHM, Field

BEAM = {"BUNIT": "mJy/beam", "BMAJ": 4 / 60, "BMIN": 4 / 60}


@pytest.fixture
def search(survey, tmp_path):
    return lambda sky: survey({"maps": [sky.write(tmp_path / "sky.fits")]}, overwrite=True)


def galaxy(field, east, north, flux, major, minor, angle, beam=4.0):
    major, minor = np.hypot(major, beam), np.hypot(minor, beam)
    return field.source(east, north, flux * beam**2 / (major * minor), major, minor, angle)


def test_galaxies_are_one_row_each_with_honest_shapes(search):
    sky, truth = shaped_skies.galaxies(460, 5, red=1.0)
    found = shaped_skies.galaxy_figures(truth, search(sky))
    assert found["one_row"] > 0.95 and found["flux_within_2"] > 0.85 and found["angle_error"] < 2
    assert found["major_ratio"] == pytest.approx(1, abs=0.02) and found["poor_fit"] < 0.05
    assert all(0.7 < found[f"{name}_pull"] < 1.35 for name in ("major", "minor", "angle"))


@pytest.mark.slow
def test_no_galaxy_hides_in_the_noise_of_its_own_lobes(search):
    sky, truth = shaped_skies.galaxies(700, 2, brightness=100)
    around = shaped_skies.rows_around(truth, search(sky), 4.0)
    assert all(any(row["snr"] > 15 for row in own) for own in around)


@pytest.mark.slow
def test_large_galaxies_that_make_only_a_modest_point_are_not_taken_for_emission(search):
    sky, truth = shaped_skies.galaxies(1200, 0, widths=(4, 10))
    found = shaped_skies.galaxy_figures(truth, search(sky))
    assert found["one_row"] == 1 and found["flux_beyond_5"] == 0


@pytest.mark.slow
def test_a_point_keeps_its_flux_when_cirrus_beside_it_is_fitted_onto_it(search):
    sky = flat_skies.dusty(800, [106, 1], 1, "filaments")
    assert flat_skies.figures(sky, search(sky))["pull_width"] < 1.2


# At 0.7 only one pair in seven stays single, so it takes more of them to see a share of those.
@pytest.mark.parametrize(("apart", "size"), [(1.0, 250), (0.7, 500), (0.45, 250)])
def test_a_close_pair_has_its_total_flux(search, apart, size):
    sky, truth = shaped_skies.pairs(size, 6, apart)
    found = shaped_skies.pair_figures(truth, search(sky))
    assert found["total_ratio"] == pytest.approx(1, abs=0.02) and found["total_within_5%"] > 0.85
    if apart == 1:
        assert found["resolved"] > 0.95 and 0.75 < found["member_pull"] < 1.25
    else:
        assert found["single_flagged"] > 0.7 and (apart > 0.5 or found["resolved"] < 0.15)


@pytest.mark.slow
def test_points_stay_points(search):
    modes = flat_skies.Modes(500, 3.0, 7)
    places = shaped_skies.lattice(modes, 24)
    fluxes = modes.ideal_error(1.0) * modes.rng.permutation(np.geomspace(6, 3000, len(places)))
    sky = modes.sky(modes.noise(1.0) + modes.painted(places, fluxes), places, fluxes)
    rows = flat_skies.matched(sky, table := search(sky))
    real = rows[rows["source"] >= 0]
    assert len(real) == len(set(real["source"])) > 300
    assert np.mean(real["flags"] & Flag.EXTENDED) < 0.01 and real["major"].mask.mean() > 0.99
    assert len(set(table["group"])) >= len(table) - 2


def test_a_spiral_is_one_object(search):
    sky, truth = shaped_skies.spirals(400, 8, 3.0)
    found = shaped_skies.spiral_figures(truth, search(sky))
    assert found["found_whole"] == 1 and found["rows_to_each"] < 4
    assert found["in_one_group"] >= 0.75 and found["flux_within_2"] >= 0.75


def test_a_large_galaxy_leads_the_summary_and_is_drawn_and_subtracted(command, tmp_path):
    field = Field(220)
    noise = field.noise(3)
    image = (
        noise + galaxy(field, 20, -10, 2000, 40, 22, 30) + galaxy(field, -60, 50, 300, 9, 3, 120)
    )
    image += field.source(-50, -60, 150, 4.0) + field.source(25, -5, 200, 4.0)
    path = field.write(tmp_path / "map.fits", image, **BEAM)
    code, printed, _ = command("run", path, "--set", "output={maps: residual, formats: ds9}")
    table = Table.read(tmp_path / "run/catalogue.fits")
    large, small, far, on_it = (
        field.row_at(table, *at) for at in [(20, -10), (-60, 50), (-50, -60), (25, -5)]
    )
    assert code == 0 and re.findall(r"PSN J\S+", printed)[:3] == [
        r["name"] for r in (large, small, on_it)
    ]
    for row, truth in ((large, (2000, 40, 22, 30)), (small, (300, 9, 3, 120))):
        shape = [row[name] for name in ("extended_flux", "major", "minor", "angle")]
        np.testing.assert_allclose(shape, truth, rtol=0.06)
    assert on_it["group"] == large["group"] and len({r["group"] for r in (large, small, far)}) == 3
    assert on_it["flux"] == pytest.approx(200, rel=0.03)
    assert np.abs(fits.getdata(tmp_path / "run/residual.fits") - noise).max() < 2.5
    regions = (tmp_path / "run/catalogue.reg").read_text()
    drawn = re.search(rf'ellipse\(.*,(.*)",(.*)",(.*)\).*{re.escape(small["name"])}', regions)
    np.testing.assert_allclose(np.array(drawn.groups(), float), [270, 90, 210], rtol=0.06)
    page = (tmp_path / "run/report.html").read_text()
    assert "could not be drawn" not in page
    assert page.index(large["name"]) < page.index(far["name"])


def test_a_shape_is_before_an_elliptical_beam(survey, tmp_path):
    field, spread = Field(), 0
    for major, minor, angle in ((10, 3, 20), (5, 3.5, 100)):  # the source, and the beam
        axes = np.array(
            [[np.sin(turn := np.radians(angle)), np.cos(turn)], [np.cos(turn), -np.sin(turn)]]
        )
        spread = spread + axes.T @ np.diag([major**2, minor**2]) @ axes
    (minor, major), axes = np.linalg.eigh(spread)
    seen = field.source(0, 0, 100, major**0.5, minor**0.5, np.degrees(np.arctan2(*axes[:, 1])))
    cards = {"BUNIT": "mJy/beam", "BMAJ": 5 / 60, "BMIN": 3.5 / 60, "BPA": 100}
    row = field.row_at(
        survey({"maps": [field.write(tmp_path / "m.fits", seen + field.noise(), **cards)]}), 0, 0
    )
    np.testing.assert_allclose([row["major"], row["minor"], row["angle"]], [10, 3, 20], rtol=0.05)


def test_a_hole_in_a_galaxy_raises_its_errors(survey, tmp_path):
    field = Field()
    image = field.noise(1) + galaxy(field, 0, 0, 600, 16, 5, 0)
    image[84:89, 77:83] = np.nan
    row = field.row_at(survey({"maps": [field.write(tmp_path / "m.fits", image, **BEAM)]}), 0, 0)
    assert abs(row["extended_flux"] - 600) < 2 * row["extended_flux_err"] < 90
    assert row["flags"] & Flag.NEAR_EDGE


def test_each_band_has_a_galaxys_own_flux(survey, tmp_path):
    field, maps = Field(), []
    for ghz, beam, flux in ((100, 5.0, 300), (200, 3.5, 600)):
        image = field.noise(ghz) + galaxy(field, 3, 4, flux, 14, 3, 70, beam)
        path = field.write(tmp_path / f"{ghz}.fits", image, BUNIT="mJy/beam")
        maps.append({"path": path, "fwhm": f"{beam} arcmin", "frequency": f"{ghz} GHz"})
    for spectrum in (1, "flat", "free"):
        row = field.row_at(
            survey({"maps": maps, "source": {"spectrum": spectrum}}, str(spectrum)), 3, 4
        )
        assert row["flags"] == Flag.EXTENDED
        np.testing.assert_allclose([row["flux_100"], row["flux_200"]], [300, 600], rtol=0.05)
        assert row["angle"] == pytest.approx(70, abs=2)


def test_an_angle_is_from_icrs_north_on_a_galactic_map(survey, tmp_path):
    pixels = SkyCoord(
        *hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True), unit="deg", frame="galactic"
    ).icrs
    places = SkyCoord([0, 0, 100, 300], [90, -90, 30, -5], unit="deg", frame="galactic").icrs
    values, angles = np.random.default_rng(0).standard_normal(len(pixels)), [15, 60, 100, 160]
    for place, angle in zip(places, angles, strict=True):
        distance, turn = (
            place.separation(pixels).deg / SIGMA_PER_FWHM,
            place.position_angle(pixels) - angle * u.deg,
        )
        values += (
            60
            * np.exp(-0.5 * distance**2 * (np.cos(turn) ** 2 / 45 + np.sin(turn) ** 2 / 13)).value
        )
    hp.write_map(tmp_path / "m.fits", values, coord="G", dtype=np.float32)
    table = survey({"maps": [{"path": tmp_path / "m.fits", "fwhm": "3 deg"}]})
    rows = table[places.match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))[0]]
    np.testing.assert_allclose(rows["angle"], angles, atol=2)
    np.testing.assert_allclose(rows["major"], 360, rtol=0.05)
