import itertools
import json
import shutil

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from psnakes_dist import ColouredBackground
from psnakes_dist.assess.curves import level_reaching
from psnakes_dist.assess.forecast import loss_bound, mean_loss_bound, nisnr
from psnakes_dist.assess.score import score
from psnakes_dist.assess.simulate.scenarios import SCENARIOS
from psnakes_dist.catalogue.matching import one_to_one, pairs_within
from psnakes_dist.model.backgrounds import WhiteBackground


def test_nisnr_and_the_loss_have_the_papers_values():
    assert nisnr(7, WhiteBackground(2)) == pytest.approx(np.sqrt(np.pi) * 7 / 2)
    assert nisnr(3.4, ColouredBackground(11.57, 0.01)) == pytest.approx(23.22, abs=0.005)
    assert nisnr(3.4, ColouredBackground(2.0, 0.2)) == pytest.approx(1.469, abs=0.001)
    assert loss_bound(3.0) == pytest.approx(norm.sf(1.5))
    assert mean_loss_bound(2, 6) == pytest.approx(0.041467, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "isnr"), [("LISNR-16-fix", 3.89), ("HMcL", 4.99), ("coloured", 4.08)]
)
def test_forecasts_of_the_scenarios(command, name, isnr):
    assert json.loads(command("forecast", name, "--json")[1])["isnr"] == pytest.approx(
        isnr, abs=0.01
    )


def test_the_forecast_of_a_sky_is_the_ideal_filters(command, sky):
    figures = json.loads(
        command(
            "forecast",
            "--fwhm",
            "80arcmin",
            "--noise",
            "200 uK arcmin",
            "--frequency",
            "143GHz",
            "--json",
        )[1]
    )
    assert figures["amplitude_err_uK"] == pytest.approx(sky.ideal_error, rel=0.005)
    assert figures["flux_reach_mJy"] == pytest.approx(
        5 * sky.ideal_error * 379.93e3 * 1.1331 * np.radians(80 / 60) ** 2, rel=0.005
    )


@pytest.mark.parametrize("name", SCENARIOS)
def test_scenarios_keep_their_sources_apart_and_off_the_border(name):
    scenario = SCENARIOS[name]
    for seed in range(20):
        truth = scenario.simulate(np.random.default_rng(seed))[1]
        assert np.all(np.abs(np.r_[truth["x"], truth["y"]] - 99.5) <= 100 - scenario.border)
        for a, b in itertools.combinations(truth, 2):
            assert max(abs(a["x"] - b["x"]), abs(a["y"] - b["y"])) >= scenario.spacing * (
                a["radius"] + b["radius"]
            )


@given(st.integers(0, 10**6))
def test_matching_pairs_as_many_as_brute_force(seed):
    ours, theirs = np.random.default_rng(seed).random((2, 5, 2))
    pairs = one_to_one(*pairs_within(ours, theirs, 0.4))
    allowed = np.linalg.norm(ours[:, None] - theirs, axis=2) <= 0.4
    assert len(pairs) == max(
        allowed[range(5), order].sum() for order in itertools.permutations(range(5))
    )
    assert allowed[tuple(pairs.T)].all() and len(set(pairs[:, 0])) == len(set(pairs[:, 1])) == len(
        pairs
    )


def test_the_box_needs_all_four_parameters():
    truth = Table(
        {"x": [10.0, 50, 90], "y": [10.0, 10, 10], "amplitude": [1.0] * 3, "radius": [4.0] * 3}
    )
    found = Table(
        {"x": [12.9, 53.1, 90], "y": [12.9, 10, 10], "amplitude": [1, 1, 4.1], "radius": [4.0] * 3}
    )
    for name in truth.colnames:
        found[f"{name}_err"] = 1.0
    assert list(score(found, truth, "box").real) == [True, False, False]
    assert score(found, truth, "box").figures()["total_error_percent"] == pytest.approx(400 / 3)
    assert score(found, truth, "position").figures()["total_error_percent"] == 0


def test_a_completeness_level_from_a_known_curve():
    rng = np.random.default_rng(0)
    flux = np.exp(rng.uniform(0, 4, 20_000))
    assert level_reaching(flux, flux + rng.standard_normal(len(flux)) > 5, 0.9) == pytest.approx(
        5 + norm.ppf(0.9), rel=0.03
    )


def test_a_scenario_goes_through_simulate_run_and_score(command):
    assert (
        command("simulate", "coloured", "--out", "sim")[0]
        == command("run", "--config", "sim/config.yaml")[0]
        == 0
    )
    figures = json.loads(command("score", "run", "sim/truth.fits", "--rule", "box", "--json")[1])
    assert (
        figures["reference_sources"] == 16
        and figures["matched"] >= 9
        and figures["purity_percent"] > 70
    )


@pytest.mark.slow
def test_injection_recovers_what_the_noise_predicts(command, sky, finished_run, tmp_path):
    shutil.copytree(finished_run, tmp_path / "run")
    summary = json.loads(command("inject", "run", "--sources", "250", "--json")[1])
    catalogue = Table.read(finished_run / "catalogue.fits")
    error = np.median(catalogue["flux_err"].data.data)
    assert summary["level_50"] / error == pytest.approx(catalogue["snr"].min(), abs=0.8)
    assert abs(summary["bright"]["bias"]) < 0.02 and 0.7 < summary["bright"]["pull_width"] < 1.3
    assert summary["purity"][2]["purity"] > 0.97
    assert len(Table.read(tmp_path / "run/injections.fits")) > 230
    assert "Injected sources" in (tmp_path / "run/report.html").read_text()


@pytest.mark.slow
def test_forced_photometry_is_unbiased_below_the_threshold(command, sky, finished_run, tmp_path):
    places = SkyCoord(*sky.vectors.T, representation_type="cartesian", frame="galactic").icrs
    Table({"ra": np.tile(places.ra.deg, 2)[:301], "dec": np.tile(places.dec.deg, 2)[:301]}).write(
        tmp_path / "places.csv"
    )
    assert command("measure", finished_run, "places.csv", "--out", "forced.fits")[0] == 0
    table = Table.read(tmp_path / "forced.fits")
    pulls = (table["amplitude"][:300] - sky.amplitudes) / table["amplitude_err"][:300]
    assert abs(pulls[sky.snr < 4].mean()) < 0.25 and 0.85 < pulls.std() < 1.2
    assert table["flux"][300] == table["flux"][0]


def test_deboosting_and_cuts(command, sky, finished_run, tmp_path):
    from benchmarks.skies import catalogue_vectors

    whole = Table.read(finished_run / "catalogue.fits")
    nearest = np.argmax(catalogue_vectors(whole) @ sky.vectors.T, axis=1)
    faint = (whole["snr"] < 6) & (
        np.sum(catalogue_vectors(whole) * sky.vectors[nearest], axis=1) > np.cos(0.02)
    )
    ratio = whole["amplitude"][faint] / sky.amplitudes[nearest[faint]]
    deboosted = ratio * whole["flux_deboosted"][faint].value / whole["flux"][faint].value
    assert abs(np.mean(1 / deboosted) - 1) < min(0.07, 1 - np.mean(1 / ratio))
    for flags, name in (
        (["--threshold", "0.2"], "more.fits"),
        (["--purity", "0.999"], "fewer.fits"),
    ):
        assert command("cut", finished_run, *flags, "--out", name)[0] == 0
    more, fewer = (Table.read(tmp_path / name) for name in ("more.fits", "fewer.fits"))
    assert len(fewer) < len(whole) < len(more) and list(more["name"][: len(whole)]) == list(
        whole["name"]
    )
    assert 0.999 <= fewer["probability"].mean() < 0.9995
    assert command("cut", finished_run, "--out", "more.fits")[0] == 2
