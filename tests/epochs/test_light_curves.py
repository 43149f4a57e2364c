import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import psnakes_dist
from psnakes_dist import InputError, open_run
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.survey.epochs import changes
from tests.conftest import HERE
from tests.epochs.scans import (
    ERROR,
    FIELD,
    FLARE,
    FWHM,
    STEADY,
    VARIABLE,
    curve_at,
    settings,
    sky_of,
    variable_flux,
    write_epoch,
)

EPOCHS = 8


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A flare in epoch 3, and no data in the east of epoch 5."""
    folder = tmp_path_factory.mktemp("epochs")
    for epoch in range(EPOCHS):
        write_epoch(folder, epoch, flare=8.0 * (epoch == 3), missing=slice(45 * (epoch == 5)))
    return folder, *psnakes_dist.lightcurves(settings(folder), folder / "run", HERE)


@pytest.fixture
def searched(monkeypatch):
    """The epochs that get searched."""
    log, search = [], changes._search
    monkeypatch.setattr(changes, "_search", lambda *given: log.append(given[3]) or search(*given))
    return log


def test_the_shared_sky_is_no_noise_for_a_change(made):
    _, rows, curves = made
    curve = curve_at(rows, curves, VARIABLE)
    left = curve["flux"] - variable_flux(curve["epoch"].data)
    assert np.abs(left - left.mean()).max() < 3.5 * curve["change_err"].max() < 6 * ERROR
    assert abs(left.mean()) < 3 * curve["flux_err"].min() > 3 * 2 * ERROR
    pulls = [
        (own["flux"] - own["flux"].mean()) / own["change_err"]
        for own in (curve_at(rows, curves, place) for place in STEADY[:5])
    ]
    assert 0.7 < np.std(np.concatenate(pulls)) < 1.25


def test_only_what_varies_is_called_so(made):
    rows = made[1]
    assert FIELD.row_at(rows, *VARIABLE)["variable_probability"] > 0.99
    assert all(FIELD.row_at(rows, *own[:2])["variable_probability"] < 0.5 for own in STEADY[:5])
    (flare,) = rows[rows["flags"] & Flag.TRANSIENT > 0]
    assert flare["name"] == FIELD.row_at(rows, *FLARE, 0.6)["name"] and flare["probability"] > 0.99
    assert abs(flare["flux"] - 8) < 3 * flare["flux_err"] < 5 * ERROR
    curve = curve_at(rows, made[2], FLARE)
    assert list(curve["mjd"][curve["flags"] & Flag.TRANSIENT > 0]) == [60003]


def test_a_source_has_points_only_where_it_was_covered(made):
    _, rows, curves = made
    assert list(curve_at(rows, curves, STEADY[0])["mjd"]) == list(60000 + np.arange(EPOCHS))
    assert list(curve_at(rows, curves, STEADY[1])["epoch"]) == [0, 1, 2, 3, 4, 6, 7]
    assert set(curves["name"]) == set(rows["name"])


def test_the_run_can_be_cut_and_measured(made, command):
    run, rows = shutil.copytree(made[0] / "run", "run"), made[1]
    assert set(open_run(run).lightcurves(where="TRANSIENT")["name"]) == {
        FIELD.row_at(rows, *FLARE)["name"]
    }
    assert (
        command("cut", run, "--threshold", "1e50", "--out", "run/catalogue.fits", "--overwrite")[0]
        == 0
    )
    kept = set(Table.read("run/catalogue.fits")["name"])
    assert set(Table.read("run/lightcurves.fits", 1)["name"]) == kept and 2 < len(kept) < len(rows)
    (forced,) = open_run(run).measure(FIELD.place(*STEADY[0][:2]).reshape(1))
    assert forced["flux"] == pytest.approx(FIELD.row_at(rows, *STEADY[0][:2])["flux"], rel=0.01)
    for catalogue in (made[0] / "run", made[0] / "run/catalogue.fits"):
        clean = psnakes_dist.subtract(catalogue, made[0] / "e00.fits", fwhm="3 arcmin")
        model = fits.getdata(made[0] / "e00.fits") - clean
        assert (
            model.max() > 30
            and abs(model[FIELD.wcs.world_to_array_index(FIELD.place(*FLARE))]) < 0.01
        )
    code, _, error = command("inject", run)
    assert code == 2 and "epochs" in error


def test_an_added_epoch_is_the_only_one_that_is_searched(made, tmp_path, searched):
    folder = Path(shutil.copytree(made[0], tmp_path / "moved"))
    write_epoch(folder, EPOCHS)
    rows, curves = psnakes_dist.lightcurves(settings(folder), folder / "run", HERE)
    assert searched == [EPOCHS] and rows.meta["NEPOCHS"] == EPOCHS + 1
    anew = psnakes_dist.lightcurves(settings(folder), folder / "anew", HERE)
    for place in (VARIABLE, FLARE, *STEADY[:5]):
        ours, theirs = curve_at(rows, curves, place), curve_at(*anew, place)
        assert np.all(np.abs(ours["flux"] - theirs["flux"]) < 0.5 * theirs["change_err"])
    (folder / "e00.fits").unlink()
    with pytest.raises(InputError, match=r"e00\.fits, which is now missing"):
        psnakes_dist.lightcurves(settings(folder), folder / "run", HERE)


@pytest.mark.slow
def test_the_reference_is_made_again_once_the_mean_is_much_deeper(made, tmp_path, searched):
    for epoch in range(EPOCHS):
        shutil.copy(made[0] / f"e{epoch:02}.fits", tmp_path)
        if epoch == 1:
            psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    _, curves = psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    assert searched == [0, 1, *range(EPOCHS)]
    np.testing.assert_array_equal(curves["flux"], made[2]["flux"])


@pytest.mark.slow
def test_a_stopped_run_goes_on_from_its_last_epoch(made, tmp_path, searched, monkeypatch):
    search = changes._search

    def stopping(*given):
        if len(searched) == 5:
            searched.append("stop")
            raise KeyboardInterrupt
        search(*given)

    monkeypatch.setattr(changes, "_search", stopping)
    with pytest.raises(KeyboardInterrupt):
        psnakes_dist.lightcurves(settings(made[0]), tmp_path / "run", HERE)
    content = bytearray((shard := tmp_path / "run/store.zarr/changes/c.0.0.0").read_bytes())
    content[int(0.3 * len(content))] ^= 1  # in the second of its five epochs
    shard.write_bytes(content)
    _, curves = psnakes_dist.lightcurves(settings(made[0]), tmp_path / "run", HERE)
    assert searched[5:] == ["stop", 1, 5, 6, 7]
    assert curves.as_array().tobytes() == made[2].as_array().tobytes()


@pytest.mark.slow
def test_a_detached_run_has_the_same_rows(made, tmp_path, client):
    run = psnakes_dist.submit(settings(made[0]) | {"epochs": True}, tmp_path / "run", client)
    np.testing.assert_array_equal(run.wait(120)["flux"], made[1]["flux"])
    np.testing.assert_array_equal(run.lightcurves()["flux"], made[2]["flux"])


@pytest.mark.slow
def test_errors_of_gain_are_found_and_taken_out(tmp_path):
    gains = 1 + 0.15 * np.cos(1.3 * np.arange(10))
    for epoch, gain in enumerate(gains):
        write_epoch(tmp_path, epoch, gain=gain)
    rows, _ = psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    (varying,) = rows[rows["variable_probability"] > 0.9]
    assert varying["name"] == FIELD.row_at(rows, *VARIABLE)["name"]
    found = Table.read(tmp_path / "run/lightcurves.fits", "EPOCHS")["gain"]
    np.testing.assert_allclose(found, gains / gains.mean(), atol=0.04)


def test_an_error_of_pointing_makes_no_transient_and_moves_none(tmp_path):
    for epoch in range(8):
        path = write_epoch(tmp_path, epoch, flare=15.0 * (epoch == 7))
    for axis, pixels in ((1, 1.6), (2, -0.7)):
        fits.setval(path, f"CRPIX{axis}", value=fits.getval(path, f"CRPIX{axis}") + pixels)
    rows, curves = psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    (flare,) = rows[rows["flags"] & Flag.TRANSIENT > 0]
    assert flare["name"] == FIELD.row_at(rows, *FLARE, 0.4)["name"]
    assert np.abs(curves["gain"] - 1).max() < 0.1  # where it was, a point would lose 0.37
    assert all(FIELD.row_at(rows, *own[:2])["variable_probability"] < 0.9 for own in STEADY[:5])


@pytest.mark.slow
def test_an_epoch_without_the_sources_gets_no_points(tmp_path):
    for epoch in range(8):
        write_epoch(tmp_path, epoch, gain=float(epoch != 2))
    with pytest.warns(UserWarning, match=r"e02\.fits were .* no points"):
        found = psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    curve = curve_at(*found, STEADY[0])
    assert 2 not in curve["epoch"] and np.all(abs(curve["flux"] - 40) < 3.5 * curve["flux_err"])


@pytest.mark.slow
def test_epochs_of_a_healpix_sky(tmp_path):
    import healpy as hp

    pixels, place = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2))), hp.ang2vec(0.1, 2.0)
    point = np.exp(-0.5 * (np.degrees(np.linalg.norm(pixels - place, axis=1)) / 1.06) ** 2)
    for epoch, flux in enumerate(fluxes := (20, 35, 10, 20)):
        values = flux * point + np.random.default_rng(epoch).standard_normal(len(pixels))
        values[pixels[:, 2] < 0.5] = hp.UNSEEN
        cards = [("MJD-OBS", 60000.0 + epoch)]
        hp.write_map(tmp_path / f"e{epoch}.fits", values, coord="G", extra_header=cards)
    given = settings(tmp_path, fwhm="2.5 deg", unit="Jy/beam")
    rows, curves = psnakes_dist.lightcurves(given, tmp_path / "run", HERE)
    curve = curves[curves["name"] == rows["name"][0]]
    assert np.all(np.abs(curve["flux"] - np.multiply(fluxes, 1000)) < 3.5 * curve["flux_err"])
    assert rows["variable_probability"][0] > 0.99 and curve["flux_err"].max() < 1500


def test_bad_epochs_are_named_and_the_rest_go_on(command, tmp_path):
    paths = [Path(write_epoch(tmp_path, epoch)) for epoch in range(5)]
    paths[3].write_bytes(paths[3].read_bytes()[:9000])
    shutil.copy(paths[0], paths[4])
    write_epoch(tmp_path, 5, missing=slice(None))
    write_epoch(tmp_path, 6, OBJECT="no date")
    write_epoch(tmp_path, 7, BUNIT="Jy/beam", **{"MJD-OBS": 60007.0})
    code, printed, _ = command("lightcurves", "e*.fits", "--fwhm", "3arcmin")
    said = " ".join(printed.split())
    assert code == 0 and "In 3 epochs" in said and str(tmp_path) not in said
    for number, cause in enumerate(
        ("is trunc", "is the same", "is empty", "has no MJD", "has 1"), 3
    ):
        assert f"e{number:02}.fits {cause}" in said
    assert "e03.fits is truncated" in (tmp_path / "run/report.html").read_text()
    # The folder's own settings have the pattern, and so find the epoch that has been mended.
    write_epoch(tmp_path, 3)
    assert "In 4 epochs" in command("run", "run/config.yaml")[1]


@pytest.mark.parametrize(
    ("flags", "cure"),
    [
        (("e00.fits",), "two epochs or more"),
        (("none*.fits",), "No file matches"),
        (("e*.fits", "--set", "hits=*/*.fits"), "as many wildcards"),
        (("e*.fits", "--set", "source.template=gnfw"), "Leave out source.template"),
        (("e*.fits", "--set", "time=5"), "Give an MJD"),
    ],
)
def test_what_cannot_be_done_is_refused(command, tmp_path, flags, cure):
    write_epoch(tmp_path, 0), write_epoch(tmp_path, 1)
    code, _, error = command("lightcurves", *flags, "--fwhm", "3arcmin")
    assert code == 2 and cure in error and not (tmp_path / "run").exists()


@pytest.mark.slow
def test_more_epochs_than_bands_may_be_listed(tmp_path):
    entry = {"fwhm": f"{FWHM} arcmin", "fit_beam": False}
    maps = [entry | {"path": write_epoch(tmp_path, epoch)} for epoch in range(34)]
    rows, curves = psnakes_dist.lightcurves({"maps": maps}, tmp_path / "run", HERE)
    assert len(curve_at(rows, curves, VARIABLE)) == 34
    with pytest.raises(InputError, match="psnakes lightcurves"):
        psnakes_dist.run({"maps": maps}, tmp_path / "bands", HERE)


@pytest.mark.slow
def test_epochs_with_their_own_pixels_and_units_make_one_mean(tmp_path):
    """Each is a cut-out, and the last, which is added later, lies beyond all the others."""
    for epoch, (low, high) in enumerate([(0, 60), (0, 64), (4, 60), (30, 120)]):
        header = FIELD.wcs[:, low:high].to_header()
        header.update(
            {"BUNIT": ["mJy/beam", "Jy/beam"][epoch % 2], "DATE-OBS": f"2024-03-0{epoch + 1}"}
        )
        image = (sky_of(epoch) + FIELD.noise(epoch))[:, low:high] / 1000 ** (epoch % 2)
        fits.writeto(tmp_path / f"e{epoch}.fits", image.astype("f4"), header)
        if epoch == 2:
            psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    with pytest.warns(UserWarning, match="searched again"):
        found = psnakes_dist.lightcurves(settings(tmp_path), tmp_path / "run", HERE)
    curve = curve_at(*found, VARIABLE)
    assert list(curve["mjd"]) == [60370, 60371, 60372, 60373]
    assert np.all(np.abs(curve["flux"] - variable_flux(np.arange(4))) < 3.5 * curve["flux_err"])
    (alone,) = curve_at(*found, STEADY[0])
    assert abs(alone["flux"] - STEADY[0][2]) < 3.5 * alone["flux_err"] < 10


@pytest.mark.slow
def test_a_flare_in_two_bands_is_one_row_with_both_fluxes(tmp_path):
    maps = []
    for ghz, factor in ((150, 1.0), (90, 2.0)):
        for epoch in range(4):
            image = factor * sky_of(epoch, 8.0 * (epoch == 2)) + FIELD.noise(ghz + epoch)
            path = FIELD.write(tmp_path / f"{ghz}_{epoch}.fits", image, BUNIT="mJy/beam")
            entry = {"path": path, "frequency": f"{ghz} GHz", "time": 60000 + epoch}
            maps.append(entry | {"fwhm": f"{FWHM} arcmin", "fit_beam": False})
    rows, curves = psnakes_dist.lightcurves({"maps": maps}, tmp_path / "run", HERE)
    (flare,) = rows[rows["flags"] & Flag.TRANSIENT > 0]
    assert (flare["flux_150"], flare["flux_90"]) == pytest.approx((8, 16), abs=4 * ERROR)
    assert list(curve_at(rows, curves, FLARE)["frequency"]) == [150] * 4 + [90] * 4
