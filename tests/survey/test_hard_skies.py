"""Skies that break the model, with no setting but the file."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.ndimage import gaussian_filter

from benchmarks import flat_skies
from benchmarks.flat_skies import Modes, figures
from psnakes_dist import InputError
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.survey.checks.assumptions import texts_in
from psnakes_dist.survey.checks.gaps import share_in_gaps


@pytest.fixture
def search(survey, tmp_path):
    def run(sky, fwhm=None, **entry):
        return survey({"maps": [sky.write(tmp_path / "sky.fits", fwhm) | entry]}, overwrite=True)

    return run


def test_a_gaussian_sky_passes_its_checks_in_silence(search):
    table = search(flat_skies.striped(400, 0, 0, []))
    assert texts_in(table.meta, "WARN") == texts_in(table.meta, "REMARK") == []
    assert (table.meta["RESRMS"], table.meta["BEAMFIT1"]) == pytest.approx((1, 1), abs=0.03)
    assert table.meta["ROUGH"] == table.meta["NLUMPS"] == 0
    assert np.mean(table["reduced_chi2"]) == pytest.approx(1, abs=0.2)
    assert np.sum(table["flags"] & Flag.POOR_FIT > 0) <= 1


@pytest.mark.parametrize("angles", [[0], [37, 101]])
def test_stripes_cost_little_even_beside_a_hole(search, angles):
    sky = flat_skies.striped(480, 1, 300, angles)
    sky.image[200:230, 100:170] = np.nan
    visible = ~((np.abs(sky.places - [135, 215]) < [40, 20]).all(axis=1))
    table = search(sky)
    found = figures(replace(sky, places=sky.places[visible], fluxes=sky.fluxes[visible]), table)
    assert 0.95 < found["error_over_ideal"] < 1.15 and found["complete"] >= 0.98
    assert 0.8 < found["pull_width"] < 1.2 and found["false_and_sure"] <= 1


@pytest.mark.parametrize(("strength", "least_found"), [(0, 0.95), (300, 0.8)])
def test_a_source_of_snr_50000_is_not_taken_for_stripes(search, strength, least_found):
    sky = flat_skies.striped(480, 6, strength, [20])
    sky.image += 3e4 * np.exp(-0.5 * np.sum((np.indices((480, 480)) - 240.3) ** 2, 0) / 1.274**2)
    table = search(sky)
    assert table["flux"][0] == pytest.approx(3e4, rel=0.002)
    assert figures(sky, table[1:])["complete"] > least_found


def test_each_band_has_its_own_stripes(survey, tmp_path):
    modes, maps = Modes(320, 3.0, 2), []
    places, fluxes = modes.sources(3.0, beams_each=300)
    common = modes.noise(shared := 30 * modes.beam**2)
    powers = [1 + 300 / (1 + ((modes.x + slope * modes.y) / 0.002) ** 2) for slope in (0.4, -2)]
    for ghz, power in zip((90, 150), powers, strict=True):
        # The common sky has opposite signs in the two bands, and the sources do not.
        image = np.sign(ghz - 100) * common + modes.noise(power) + modes.painted(places, fluxes)
        sky = modes.sky(image, places, fluxes)
        maps.append(sky.write(tmp_path / f"{ghz}.fits") | {"frequency": f"{ghz} GHz"})
    information = (sum(powers) + 4 * shared) / (np.prod(powers, axis=0) + shared * sum(powers))
    found = figures(
        replace(sky, ideal_error=modes.ideal_error(1 / information)),
        survey({"maps": maps, "source": {"spectrum": "flat"}}),
    )
    assert 0.95 < found["error_over_ideal"] < 1.25 and found["complete"] == 1
    assert found["flux_ratio"] == pytest.approx(1, abs=0.05) and found["false_and_sure"] == 0


@pytest.mark.slow
def test_probabilities_hold_in_dust(search):
    table = search(sky := flat_skies.dusty(640, 3, 4))
    found = figures(sky, table)
    assert 1 / 1.6 < found["false"] / found["expected_false"] < 1.6
    assert found["false_and_sure"] <= 1 and found["sure"] > 60
    assert table.meta["AREA"] == pytest.approx((640 / 60) ** 2, rel=0.01)
    assert "taken for cirrus" in table.meta["REMARK1"] and "WARN1" not in table.meta
    # The sky has a source in 45 beams, from 2.5 times the white noise's error, with slope 2.3.
    modes = Modes(640, 3.0, 0)
    true = (
        3600
        / (1.133 * 9 * 45)
        * (8 * table.meta["NOISE0"] / (2.5 * modes.ideal_error(1.0))) ** -1.3
    )
    assert table.meta["DENS0"] * 4 ** (1 - table.meta["SLOPE0"]) == pytest.approx(true, rel=0.25)


def test_a_galaxy_is_not_taken_for_emission(search):
    sky = flat_skies.dusty(400, 4, 2)
    y, x = np.indices(sky.image.shape)
    places = [(100.0, 100.0), (300.0, 120.0), (200.0, 300.0)]
    for at_x, at_y in places:
        sky.image += 80 * np.exp(-0.5 * (((x - at_x) / 3.5) ** 2 + ((y - at_y) / 1.6) ** 2))
    rows = flat_skies.matched(replace(sky, places=np.array(places)), search(sky))
    assert set(rows["source"][rows["probability"] > 0.8]) == {-1, 0, 1, 2}
    galaxies = rows[rows["source"] >= 0]
    assert len(galaxies) == 3 and np.all(galaxies["flags"] & Flag.EXTENDED)
    np.testing.assert_allclose(galaxies["angle"], 90, atol=5)


@pytest.mark.parametrize(
    ("taper", "cleaned_above", "arms"), [(1.0, np.inf, 0), (0.3, np.inf, 3), (0.3, 3.0, 0)]
)
def test_in_an_interferometers_image_the_peak_is_the_flux(search, taper, cleaned_above, arms):
    sky = flat_skies.interferometric(400, 5, taper, cleaned_above, arms)
    found = figures(sky, search(sky))
    assert found["complete"] >= 0.9 and found["false_and_sure"] == 0
    assert found["flux_ratio"] == pytest.approx(1, abs=0.08)


def test_a_map_that_ends_at_some_ell_keeps_its_fluxes(search):
    sky = flat_skies.striped(320, 6, 0, [])
    eta = np.hypot(np.fft.fftfreq(320)[:, None], np.fft.rfftfreq(320))
    sky.image = np.fft.irfft2(np.fft.rfft2(sky.image) * (eta < 0.31))
    found = figures(sky, search(sky))
    assert found["flux_ratio"] == pytest.approx(1, abs=0.04) and found["error_over_ideal"] < 1.15


@pytest.mark.parametrize("depth", [40, 1000])
def test_decrements_make_no_sources_and_can_be_measured(command, tmp_path, depth):
    sky, centres = flat_skies.with_decrements(300, 9, depth, 2.0)
    sky.write(tmp_path / "sky.fits")
    assert "other sign, taken out and not listed: 4." in command("run", "sky.fits")[1]
    assert figures(sky, Table.read(tmp_path / "run/catalogue.fits"))["false_and_sure"] == 0
    Table(sky.wcs.wcs_pix2world(centres, 0), names=["ra", "dec"]).write(tmp_path / "negatives.csv")
    assert command("measure", "run", "negatives.csv", "--out", "forced.fits")[0] == 0
    assert np.all(Table.read(tmp_path / "forced.fits")["flux"] < -depth / 2)


def test_spikes_and_fill_values_cost_only_their_own_pixels(search):
    sky = flat_skies.striped(300, 10, 0, [])
    clean = search(sky)
    sky.image[[30, 90, 150, 210], [41, 201, 99, 270]] += [-1e6, 12, 300, -15]
    sky.image[250:254, 60:65] = -999
    table = search(sky)
    assert table.meta["NSPIKES"] == 24 and "spikes" in table.meta["REMARK1"]
    sure, before = (rows[rows["snr"] > 6] for rows in (table, clean))
    assert len(sure) == len(before)
    np.testing.assert_allclose(np.sort(sure["flux_err"]), np.sort(before["flux_err"]), rtol=0.03)


def test_a_wrong_noise_level_is_told(command, tmp_path):
    flat_skies.striped(200, 11, 0, []).write(tmp_path / "sky.fits")
    printed = command("run", "sky.fits", "--set", "noise.white=0.7 mJy/beam arcmin")[1]
    assert Table.read(tmp_path / "run/catalogue.fits").meta["RESRMS"] == pytest.approx(
        1 / 0.7, rel=0.08
    )
    assert (
        "errors are too small" in printed
        and "errors are too small" in (tmp_path / "run/report.html").read_text()
    )


def test_heavy_tails_are_told(search):
    sky, rng = flat_skies.striped(400, 12, 0, []), np.random.default_rng(0)
    glitches = np.zeros(sky.image.shape)
    glitches[tuple(rng.integers(0, 400, (2, 300)))] = rng.choice([-18, 18], 300)
    sky.image += gaussian_filter(glitches, 1.3)
    meta = search(sky).meta
    assert meta["RESTAIL"] > 4 and "artefacts" in meta["WARN1"]


ELL_PER_CYCLE = 2 * np.pi / np.radians(1 / 60)


def filtered_sky(transfer):
    modes = Modes(400, 3.0, 13)
    places, fluxes = modes.sources(15.0, beams_each=300, brightest=3)
    image = modes.noise(1.0) + modes.painted(places, fluxes)
    passed = transfer(ELL_PER_CYCLE * modes.x, ELL_PER_CYCLE * modes.y)
    return modes.sky(modes.image(np.fft.rfft2(image) * passed), places, fluxes)


def high_pass(ell):
    return ell**2 / (ell**2 + 1200**2)


@pytest.mark.parametrize("form", ["file", "in the beam", "cuts"])
@pytest.mark.slow
def test_a_filtered_map_gives_the_unfiltered_flux(search, tmp_path, form):
    sky, ell = filtered_sky(lambda lx, ly: high_pass(np.hypot(lx, ly))), np.arange(15_000)
    np.savetxt(tmp_path / "filter.txt", np.c_[ell, high_pass(ell)])
    np.savetxt(
        tmp_path / "both.txt",
        high_pass(ell) * np.exp(-2 * (np.pi * 1.274 * ell / ELL_PER_CYCLE) ** 2),
    )
    entry = {"filter": tmp_path / "filter.txt"}
    if form == "cuts":
        sky, entry = (
            filtered_sky(lambda lx, ly: (abs(lx) > 650) & (abs(ly) > 150)),
            {"filter": {"lx": 650, "ly": 150}},
        )
    elif form == "in the beam":
        with pytest.raises(InputError, match=r"includes a filter.*beam.filtered"):
            search(sky, beam=tmp_path / "both.txt")
        entry = {
            "beam": {"transfer": tmp_path / "both.txt", "filtered": True},
            "pixel_window": False,
        }
    per_area = 1e3 * 1.1331 * np.radians(3 / 60) ** 2
    sky.image /= per_area
    found = figures(sky, filtered := search(sky, unit="Jy/sr", **entry))
    assert found["flux_ratio"] == pytest.approx(1, abs=0.015) and found["false_and_sure"] == 0
    # Without the setting or a learnt beam, a tenth of the light is lost, in or with the rows.
    unfiltered = search(sky, unit="Jy/sr", fit_beam=False)
    assert unfiltered["flux"].sum() < 0.9 * filtered["flux"].sum()
    assert "filtered" not in filtered.meta.get("WARN1", "")
    # By default a round filter is learnt, and cuts get the advice that `entry` follows.
    by_default = search(sky, unit="Jy/sr")
    if form == "cuts":
        assert "filter.lx" in by_default.meta["WARN1"]
    else:
        assert figures(sky, by_default)["flux_ratio"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("lx", "ell"), [(0, 0), (650, 0), (1200, 0), (0, 1200)])
def test_the_share_of_a_source_in_modes_that_were_cut(lx, ell, seed):
    """Its power is a Gaussian in ell. The window blurs the edge of a gap, and so narrows it."""
    modes, valid = Modes(400, 3.0, seed), np.ones((256, 256), bool)
    x, y = ELL_PER_CYCLE * modes.x, ELL_PER_CYCLE * modes.y
    image = modes.image(np.fft.rfft2(modes.noise(1.0)) * ((abs(x) >= lx) & (np.hypot(x, y) >= ell)))
    valid[:, : 20 * seed] = False
    reach = ELL_PER_CYCLE / (2 * np.pi * 1.274)
    expected = math.erf(lx / reach) + 1 - math.exp(-((ell / reach) ** 2))
    assert 0.6 * expected <= share_in_gaps(image[:256, :256], valid, 1.274) < expected + 0.005


@pytest.mark.slow
def test_sources_are_injected_through_the_filter(command, tmp_path):
    filtered_sky(lambda lx, ly: high_pass(np.hypot(lx, ly))).write(tmp_path / "sky.fits")
    np.savetxt(tmp_path / "filter.txt", high_pass(np.arange(15_000)))
    assert command("run", "sky.fits", "--set", "filter=filter.txt")[0] == 0
    summary = json.loads(
        command("inject", "run", "--sources", "30", "--flux", "30", "60", "--json")[1]
    )
    assert abs(summary["bright"]["bias"]) < 0.02
