"""Beams that are learnt from the map."""

import json
import re

import numpy as np
import pytest
from astropy.table import Table

from benchmarks import beam_skies as kinds
from benchmarks import flat_skies
from benchmarks.beam_skies import figures, with_beam
from benchmarks.flat_skies import Modes
from benchmarks.processes import row_bytes
from benchmarks.skies import catalogue_vectors, make_sky
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey import runner, tasks
from psnakes_dist.survey.checks.assumptions import texts_in

SURFACE, PEAK, RESTORED = "MJy/sr", "mJy/beam", "restored"


@pytest.fixture
def search(survey, tmp_path):
    def run(sky, out="run", **entry):
        return survey({"maps": [sky.write(tmp_path / "sky.fits") | entry]}, out, overwrite=True)

    return run


def has_moved(table):
    return "BEAMFLX1" in table.meta


@pytest.mark.parametrize(
    ("kind", "strength", "unit", "said"),
    [
        (kinds.wider, 1.06, SURFACE, "FWHM is 1.0[56]"),
        (kinds.wider, 0.92, PEAK, "FWHM is 0.9[12]"),
        (kinds.elliptical, (0.2, 30), SURFACE, "longer one way"),
        (kinds.drifting, (0.2, 60), SURFACE, "changes across the map"),
        (kinds.drifting, (0.2, 150), PEAK, "changes across the map"),
        (kinds.airy, 1.0, SURFACE, "Airy"),
        (kinds.smeared, (0.7, "gauss"), RESTORED, "smeared"),
        (kinds.winged, (0.06, 3.2), SURFACE, "wings hold (3[6-9]|4[0-3])%"),
        (kinds.bowls, (1.0, 3.0), PEAK, "bowl"),
    ],
)
def test_fluxes_are_right_whatever_the_true_beam(search, kind, strength, unit, said):
    sky = with_beam(kind, strength, unit, 330, 1, beams_each=35)
    found = figures(sky, table := search(sky))
    assert abs(found["bias"]) < 0.04 and found["pull"] < 1.4 and found["extended"] == 0
    assert re.search(said, " ".join(texts_in(table.meta, "REMARK")))
    assert texts_in(table.meta, "WARN") == []


def test_an_amplitude_is_the_peak_where_the_source_stands(search):
    sky = with_beam(kinds.drifting, (0.24, 0), PEAK, 300, 2)
    table = search(sky)
    points = table[table["flags"] & 1 == 0]
    assert has_moved(table)
    np.testing.assert_allclose(points["amplitude"], points["flux"], rtol=0.01)


def test_a_right_beam_gives_the_rows_of_a_given_one(search, tmp_path):
    sky = with_beam(kinds.wider, 1.0, SURFACE, 330, 3)
    learnt, given = search(sky, "learnt"), search(sky, "given", fit_beam=False)
    assert row_bytes(tmp_path / "learnt") == row_bytes(tmp_path / "given")
    assert learnt.meta["BEAMFIT1"] == pytest.approx(1, abs=0.015) and "BEAMFIT1" not in given.meta


@pytest.mark.slow
def test_the_summary_says_how_far_the_fluxes_moved_and_the_errors_allow_for_it(search):
    sky = with_beam(kinds.winged, (0.06, 3.2), SURFACE, 330, 4, red=10)
    learnt, given = search(sky), search(sky, fit_beam=False)
    ratios = [
        np.median(rows["point_flux"] / sky.fluxes[rows["source"]])
        for own in (learnt, given)
        for rows in [flat_skies.matched(sky, own[own["snr"] > 10])]
    ]
    assert ratios[0] / ratios[1] == pytest.approx(learnt.meta["BEAMFLX1"], rel=0.03)
    assert not has_moved(given) and 0.005 < (share := learnt.meta["BEAMSYS1"]) < 0.1
    brightest = learnt[np.argmax(learnt["snr"])]
    noise = brightest["flux"] / brightest["snr"]
    assert brightest["flux_err"] == pytest.approx(
        np.hypot(noise, share * brightest["flux"]), rel=0.1
    )


@pytest.mark.parametrize(
    ("kind", "strength"),
    [
        (kinds.partly_resolved, (0.6, 0.5, 1.0)),
        (kinds.partly_resolved, (1.0, 1.0, 1.0)),
        (kinds.clusters, (0.1, 1.0)),
    ],
)
@pytest.mark.slow
def test_resolved_sources_do_not_widen_it(search, kind, strength):
    assert not has_moved(search(with_beam(kind, strength, SURFACE, 400, 5)))


def test_nor_do_blends_or_an_empty_sky(search):
    modes = Modes(300, 3.0, 6)
    places, fluxes = modes.sources(10.0, beams_each=250, brightest=5)
    turns = modes.rng.uniform(0, np.pi, len(places))
    partners = (
        places + modes.rng.uniform(1, 4, (len(places), 1)) * np.c_[np.cos(turns), np.sin(turns)]
    )
    pairs = modes.painted(np.r_[places, partners], np.r_[fluxes, 0.7 * fluxes])
    assert not has_moved(search(modes.sky(modes.noise(1.0) + pairs, places, fluxes)))
    assert "BEAMFIT1" not in search(modes.sky(modes.noise(1.0), places, fluxes)).meta


def test_an_uncleaned_image_keeps_its_peaks(search):
    dirty = flat_skies.interferometric(400, 7, 0.3)
    sky = kinds.BeamSky(dirty.image, dirty.places, dirty.fluxes, dirty.fwhm, unit=RESTORED)
    assert not has_moved(search(sky))


@pytest.mark.slow
def test_each_band_has_its_own(survey, tmp_path):
    places, fluxes = Modes(300, 4.0, 8).sources(10.0, beams_each=200)
    maps = []
    for ghz, fwhm, stated in ((90, 4.0, 4.0), (150, 3.3, 3.0)):
        modes = Modes(300, fwhm, ghz)
        sky = modes.sky(modes.noise(1.0) + modes.painted(places, fluxes), places, fluxes)
        maps.append(sky.write(tmp_path / f"{ghz}.fits", stated) | {"frequency": f"{ghz} GHz"})
    rows = flat_skies.matched(sky, table := survey({"maps": maps}))
    assert (table.meta["BEAMFIT1"], table.meta["BEAMFIT2"]) == pytest.approx((1, 1.1), abs=0.02)
    assert not has_moved(table) and "BEAMFLX2" in table.meta
    rows = rows[rows["source"] >= 0]
    for ghz in (90, 150):
        assert np.median(rows[f"flux_{ghz}"] / fluxes[rows["source"]]) == pytest.approx(1, abs=0.02)
        assert (tmp_path / f"run/beam_{ghz}.fits").exists()


@pytest.mark.slow
def test_an_ellipse_that_follows_the_meridians_of_the_sphere(survey, tmp_path):
    sky = make_sky(128, 80.0, 1500.0, 900, seed=2, slope=1.5)
    light = sky.sources(lambda east, north: np.exp(-0.5 * ((east / 1.15) ** 2 + north**2)))
    table = survey({"maps": [sky.write(tmp_path / "sky.fits", sky.cmb + sky.noise + light)]})
    rows = table[table["snr"] > 20]
    nearest = np.argmax(catalogue_vectors(rows) @ sky.vectors.T, axis=1)
    assert table.meta["BEAMFIT1"] == pytest.approx(1.15**0.5, abs=0.015)
    assert np.median(rows["amplitude"] / sky.amplitudes[nearest]) == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_too_wide_a_beam_gets_advice_which_helps(command, tmp_path):
    sky = with_beam(kinds.wider, 1.6, SURFACE, 300, 9)
    sky.write(tmp_path / "sky.fits")
    cure = re.search(r"Warning: .* give --fwhm (\S+arcmin)", command("run", "sky.fits")[1])[1]
    before = figures(sky, Table.read(tmp_path / "run/catalogue.fits"))
    assert "Warning" not in command("run", "sky.fits", "--fwhm", cure, "--overwrite")[1]
    after = figures(sky, Table.read(tmp_path / "run/catalogue.fits"))
    assert after["extended"] < 0.05 < 0.5 < before["extended"]
    assert abs(after["bias"]) < abs(before["bias"]) / 2 and after["pull"] < before["pull"]


@pytest.mark.parametrize(
    ("kind", "strength", "unit"),
    [
        (kinds.winged, (0.06, 3.2), PEAK),
        (kinds.bowls, (1.0, 3.0), SURFACE),
        (kinds.smeared, (0.7, "gauss"), RESTORED),
        (kinds.elliptical, (0.2, 30), RESTORED),
    ],
)
@pytest.mark.slow
def test_the_written_beam_gives_the_same_fluxes(search, tmp_path, kind, strength, unit):
    sky = with_beam(kind, strength, unit, 300, 10)
    first = search(sky)
    second = search(sky, "again", beam=tmp_path / "run/beam.fits")
    assert has_moved(first) and not has_moved(second)
    first, second = (np.sort(own["flux"].value)[-10:] for own in (first, second))
    np.testing.assert_allclose(second, first, rtol=0.005)


@pytest.mark.parametrize(
    ("kind", "strength", "unit"),
    [(kinds.winged, (0.06, 3.2), PEAK), (kinds.drifting, (0.24, 40), PEAK)],
)
@pytest.mark.slow
def test_all_that_follows_a_run_uses_its_beam(command, tmp_path, kind, strength, unit):
    from astropy.io import fits

    sky = with_beam(kind, strength, unit, 300, 11)
    sky.write(tmp_path / "sky.fits")
    printed = command("run", "sky.fits", "--set", "output.maps=residual")[1]
    assert "was learnt from" in printed and "beam.fits" in printed
    page = (tmp_path / "run/report.html").read_text()
    assert "stack of bright sources" in page and "could not be" not in page
    assert np.nanmax(np.abs(fits.getdata(tmp_path / "run/residual.fits"))[10:-10, 10:-10]) < 6

    rows = Table.read(tmp_path / "run/catalogue.fits")
    rows = rows[rows["flags"] == 0][:10]
    rows["ra", "dec"].write(tmp_path / "places.csv")
    assert command("measure", "run", "places.csv", "--out", "forced.fits")[0] == 0
    forced = Table.read(tmp_path / "forced.fits")
    for name, share in (("flux", 0.01), ("amplitude", 0.01), ("flux_err", 0.15)):
        np.testing.assert_allclose(forced[name], rows[name], rtol=share)
    printed = command("inject", "run", "--sources", "30", "--flux", "40", "80", "--json")[1]
    assert abs(json.loads(printed)["bright"]["bias"]) < 0.01
    assert (
        command("cut", "run", "--threshold", "5", "--out", "run/catalogue.fits", "--overwrite")[0]
        == 0
        and (tmp_path / "run/beam.fits").exists()
    )


@pytest.mark.slow
def test_sources_are_sought_beyond_the_first_patches(survey, tmp_path):
    """There are 16 in 81 patches, so the first round has too few to tell."""
    modes = Modes(560, 3.3, 14)
    places, fluxes = modes.rng.uniform(20, 540, (16, 2)), np.full(16, 30.0)
    sky = modes.sky(modes.noise(1.0) + modes.painted(places, fluxes), places, fluxes)
    table = survey({"maps": [sky.write(tmp_path / "sky.fits", 3.0)], "tiling": {"patch_size": 96}})
    assert has_moved(table) and table.meta["NPATCH"] == 81


def test_a_resumed_run_has_the_same_beam(survey, searched, monkeypatch, tmp_path):
    entry = with_beam(kinds.wider, 1.1, PEAK, 240, 12, beams_each=25).write(tmp_path / "sky.fits")
    settings = {"maps": [entry], "tiling": {"patch_size": 160}}
    assert has_moved(survey(settings, "whole"))
    searched.failing = {1, 2}
    survey(settings)
    searched.failing = ()
    monkeypatch.setattr(tasks, "probe_patch", lambda *_: pytest.fail("probed again"))
    survey(settings)
    assert row_bytes(tmp_path / "run") == row_bytes(tmp_path / "whole")


@pytest.mark.slow
def test_rows_do_not_depend_on_the_workers(survey, client, monkeypatch, tmp_path):
    entry = with_beam(kinds.drifting, (0.2, 20), PEAK, 300, 13).write(tmp_path / "sky.fits")
    settings = {"maps": [entry], "tiling": {"patch_size": 120}}
    assert has_moved(survey(settings))
    runner.run_survey(Request.of(settings), Folder.at(tmp_path / "shared"), client)
    monkeypatch.setattr(runner, "check_worker", lambda _: "cannot see the input")
    runner.run_survey(Request.of(settings), Folder.at(tmp_path / "sent"), client, for_find=True)
    assert (
        row_bytes(tmp_path / "run")
        == row_bytes(tmp_path / "shared")
        == row_bytes(tmp_path / "sent")
    )
