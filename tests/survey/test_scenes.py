"""Groups, crowds, doubles, halos, artefacts and knots of emission, through whole runs."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks import busy_skies, flat_skies, shaped_skies
from benchmarks.flat_skies import Modes, figures, matched
from psnakes_dist.catalogue.flags import Flag


@pytest.fixture
def search(survey, tmp_path):
    def run(sky, fwhm=None, **settings):
        entry = sky.write(tmp_path / "sky.fits", fwhm)
        return survey({"maps": [entry], **settings}, overwrite=True)

    return run


def in_the_middle(modes, *discs):
    """A sky of white noise, and discs of (x offset, flux, major, minor) along x."""
    middle = np.full(2, modes.size / 2)
    light = sum(
        shaped_skies.disc(modes, middle + np.array([dx, 0]), *shape, np.pi / 2)
        for dx, *shape in discs
    )
    return modes.sky(modes.noise(1.0) + modes.image(light), middle[None], np.ones(1))


def sure(table):
    return table[table["probability"] > 0.99]


@pytest.mark.parametrize(
    ("members", "radius"), [pytest.param(6, 3, marks=pytest.mark.slow), (25, 6.5)]
)
def test_a_group_is_not_taken_for_dust(search, members, radius):
    sky = busy_skies.grouped(260, 4, members, radius)
    rows = matched(sky, search(sky))
    wanted = np.flatnonzero(sky.fluxes > 7 * sky.ideal_error)
    assert len(wanted) > 15 and np.isin(wanted, rows["source"]).mean() > 0.9
    true = rows[rows["source"] >= 0]
    assert np.median(true["flux_err"].value.data) < 1.25 * sky.ideal_error


@pytest.mark.slow
def test_probabilities_hold_in_a_crowd(search):
    skies = [busy_skies.crowded(900, seed, 40) for seed in range(3)]
    found = [figures(sky, search(sky)) for sky in skies]
    false, expected = (sum(own[name] for own in found) for name in ("false", "expected_false"))
    assert 0.67 < false / expected < 1.5


def test_a_crowd_has_rows_down_to_about_even_odds(search):
    table = search(busy_skies.crowded(300, 1, 40))
    assert np.sum(table["probability"] < 0.8) > 0.05 * len(table)
    assert np.sum(table["snr"] < 3.4) > 0.05 * len(table)


def test_a_saddle_splits_a_double_and_the_group_ties_it(search):
    sky = in_the_middle(
        Modes(160, 3.0, 1), (-7.5, 30, 0, 0), (-5, 60, 6, 4), (7.5, 40, 0, 0), (5, 80, 6, 4)
    )
    rows = sure(matched(sky, search(sky)))
    rows.sort("x")
    np.testing.assert_allclose(rows["x"], [72.5, 87.5], atol=0.5)
    np.testing.assert_allclose(rows["flux"], [90, 120], rtol=0.15)
    assert len(set(rows["group"])) == 1


def test_a_core_with_a_halo_is_one_source_with_all_its_flux(search, tmp_path):
    sky = in_the_middle(Modes(160, 3.0, 2), (0, 100, 0, 0), (1, 150, 10, 7))
    (row,) = sure(search(sky, output={"maps": "residual"}))
    assert row["flux"] == row["extended_flux"] == pytest.approx(250, abs=3 * row["flux_err"])
    assert row["flux_err"] < 15 and 100 < row["point_flux"] < 140
    assert np.abs(fits.getdata(tmp_path / "run/residual.fits")).max() < 5.5


def test_a_beam_that_is_lopsided_does_not_split_a_bright_source(search):
    sky = in_the_middle(Modes(160, 3.0, 3), (0, 300, 0, 0), (1.35, 120, 0, 0))
    (row,) = sure(search(sky))
    assert row["flux"] == pytest.approx(420, rel=0.02)


@pytest.mark.parametrize("kind", ["glitches", "rows", "tracks"])
@pytest.mark.parametrize("angle", [0, pytest.param(None, marks=pytest.mark.slow)])
def test_artefacts_are_no_sources(search, kind, angle):
    sky = busy_skies.with_artefacts(420, 6, kind, angle)
    found = figures(sky, table := search(sky))
    assert table.meta["NARTEF"] >= 3
    assert found["false_and_sure"] <= 2 and found["complete"] > 0.93


def test_sources_are_no_artefacts_when_the_beam_is_stated_far_too_wide(search):
    sky = flat_skies.smoothed(300, 1, smooth_noise=False)
    rows = matched(sky, search(sky, 1.8 * sky.fwhm))
    bright = np.flatnonzero((sky.fluxes > 10) & flat_skies.inside(sky, sky.places, 25))
    assert len(bright) > 8 and np.isin(bright, rows["source"]).mean() > 0.9


@pytest.mark.slow
def test_knots_of_emission_are_listed_apart(command, tmp_path):
    sky = flat_skies.dusty(330, 2, 20)
    code, printed, _ = command("run", sky.write(tmp_path / "sky.fits")["path"])
    table = Table.read(tmp_path / "run/catalogue.fits")
    unsure = table["flags"] & Flag.MAYBE_EMISSION > 0
    assert code == 0 and f"{np.sum(~unsure)} sources in" in printed
    assert f"Also {unsure.sum()} with the flag MAYBE_EMISSION" in " ".join(printed.split())
    assert np.sum(table["probability"] < 0.5) > 10 and np.all(table["probability"][~unsure] > 0.5)
    rows = matched(sky, table[unsure])
    assert np.sum(rows["source"] < 0) == pytest.approx(np.sum(1 - rows["probability"]), rel=0.25)

    def cut(*options):
        assert command("cut", "run", *options, "--out", "cut.fits", "--overwrite")[0] == 0
        return Table.read(tmp_path / "cut.fits")

    assert list(cut("--where", "not MAYBE_EMISSION")["name"]) == list(table["name"][~unsure])
    assert len(cut("--threshold", "1")) == len(table)
    assert np.all(cut("--threshold", "3")["probability"] > 0.75)
    assert np.mean(cut("--purity", "0.95")["probability"]) >= 0.95
