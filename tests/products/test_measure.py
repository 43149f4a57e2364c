"""Forced photometry with no run, stacks, and maps that are given as ρ and κ."""

import numpy as np
import pytest
import yaml
from astropy.io import fits
from astropy.table import Table

import psnakes_dist
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.kernels import banded
from tests.conftest import HERE
from tests.fields import SIGMA_PER_FWHM, Field, coloured_noise, gaussian

FIELD, SIGMA = Field(200), 3 * SIGMA_PER_FWHM


def table_at(x, y):
    places = FIELD.wcs.pixel_to_world(x, y)
    return Table({"ra": places.ra.deg, "dec": places.dec.deg})


def test_a_map_gives_what_its_run_would(command, field_run, field_config):
    Table.read(field_run / "catalogue.fits")["ra", "dec"].write("at.csv")
    assert command("measure", field_run, "at.csv", "--out", "run.fits")[0] == 0
    assert command("measure", "at.csv", "--config", field_config, "--out", "config.fits")[0] == 0
    given = field_config.with_name("field.fits"), "at.csv", "--fwhm", "4arcmin"
    assert command("measure", *given, "--set", "tiling.patch_size=80", "--out", "map.fits")[0] == 0
    run, *others = (Table.read(f"{name}.fits")["amplitude"] for name in ("run", "config", "map"))
    np.testing.assert_array_equal(others, [run, run])
    for words, cure in (
        (("at.csv", "--out", "new.fits"), "or a table and --config"),
        ((field_run, *given[1:], "--out", "new.fits"), "its own settings"),
        ((*given, "--out", given[0], "--overwrite"), "is an input"),
    ):
        code, _, error = command("measure", *words)
        assert code == 2 and cure in error


def test_sources_far_below_the_noise_show_in_their_stack(command):
    x, y = np.mgrid[12:190:9, 12:190:9].reshape(2, -1) + np.random.default_rng(1).random((2, 400))
    image = FIELD.noise() + sum(
        gaussian((200, 200), *at, 0.25, SIGMA) for at in zip(x, y, strict=True)
    )
    FIELD.write("map.fits", image, BUNIT="mJy/beam")
    table_at(np.r_[x, x], np.r_[y, y]).write("twice.csv")
    code, printed, _ = command(
        "measure", "map.fits", "twice.csv", "--fwhm", "3arcmin", "--out", "s.fits"
    )
    meta, ideal = Table.read("s.fits").meta, 1 / np.sqrt(400 * np.pi * SIGMA**2)
    assert code == 0 and "The stack of flux" in printed and meta["NSTACK"] == 400
    assert meta["STACKERR"] == pytest.approx(ideal, rel=0.15)
    assert abs(meta["STACK"] - 0.25) < 3 * meta["STACKERR"] < 0.1
    again = psnakes_dist.measure(
        (image, FIELD.wcs), table_at(x, y), fwhm="3 arcmin", unit="mJy/beam"
    )
    assert again.meta["STACK"] == pytest.approx(meta["STACK"], rel=1e-3)


def noise_power(eta):
    return 1 + (np.maximum(eta, 0.01) / 0.06) ** -3


def write_epoch(folder, seed, fluxes, places, as_rho=True):
    """Its entry of `maps`, and the flux that the ideal filter reads at each pixel."""
    image = coloured_noise((200, 200), noise_power, np.random.default_rng(seed))
    image += sum(
        gaussian((200, 200), *at, own, SIGMA) for at, own in zip(places, fluxes, strict=True)
    )
    eta = np.hypot(np.fft.fftfreq(200)[:, None], np.fft.fftfreq(200))
    template = 2 * np.pi * SIGMA**2 * np.exp(-2 * (np.pi * SIGMA * eta) ** 2)
    rho = np.fft.ifft2(np.fft.fft2(image) * template / noise_power(eta)).real
    kappa = np.full(rho.shape, np.mean(template**2 / noise_power(eta)))
    files = {"rho": rho, "kappa": kappa} if as_rho else {"path": image}
    entry = {
        key: FIELD.write(
            folder / f"{key}{seed}.fits", own, BUNIT="mJy/beam" if key == "path" else ""
        )
        for key, own in files.items()
    }
    return entry | {"fwhm": "3 arcmin", "time": 60000 + seed, "fit_beam": False}, rho / kappa


def test_rho_over_kappa_is_the_flux(command, tmp_path):
    places, fluxes = [(50, 60), (140, 50), (100, 150)], [80, 20, 8]
    entry, ideal = write_epoch(tmp_path, 0, fluxes, places)
    (tmp_path / "rho.yaml").write_text(yaml.safe_dump({"maps": [entry]}))
    error = fits.getdata(entry["kappa"])[0, 0] ** -0.5
    forced = psnakes_dist.measure("rho.yaml", table_at(*np.transpose(places)))
    np.testing.assert_allclose(forced["flux"], [ideal[y, x] for x, y in places], 0.015, 0.4 * error)
    np.testing.assert_allclose(forced["flux_err"], error, rtol=0.1)
    assert command("run", "rho.yaml")[0] == 0
    rows = Table.read("run/catalogue.fits")
    assert list(rows["flux"][rows["snr"] > 6]) == pytest.approx(list(forced["flux"]), rel=0.02)
    code, _, said = command("run", "--set", f"rho={entry['rho']}", "--fwhm", "3arcmin")
    assert code == 2 and "both rho and kappa" in said


@pytest.mark.slow
@pytest.mark.parametrize("as_rho", ["11111", "10000", "01111"])
def test_epochs_may_be_rho_and_kappa_or_maps(tmp_path, as_rho):
    places, true = [(50, 60), (140, 50), (100, 150)], np.array([[40, 20, 0]] * 5)
    true[0] = 50, 20, 9
    maps = [write_epoch(tmp_path, at, true[at], places, as_rho[at] == "1")[0] for at in range(5)]
    rows, curves = psnakes_dist.lightcurves({"maps": maps}, tmp_path / "run", HERE)
    rows = rows[rows["probability"] > 0.99]
    rows.sort("dec")
    assert list(rows["flags"] & Flag.TRANSIENT > 0) == [False, False, True]
    for row, own in zip(rows, true.T[[1, 0, 2]], strict=True):
        curve = curves[curves["name"] == row["name"]]
        assert np.all(np.abs(curve["flux"] - own) < 3.5 * curve["flux_err"]) and len(curve) == 5
        assert curve["flux_err"].max() < 1.5


def test_many_places_that_overlap_are_solved_as_if_all_at_once(here, tmp_path, monkeypatch):
    x, y = np.random.default_rng(2).uniform(10, 190, (2, 900))
    image = FIELD.noise() + sum(gaussian((200, 200), *own, 1.0, SIGMA) for own in np.c_[x, y][:40])
    sky = FIELD.write(tmp_path / "map.fits", image, BUNIT="mJy/beam")
    monkeypatch.setattr(banded, "SMALLEST_BLOCK", 20)
    in_blocks = psnakes_dist.measure(sky, table_at(x, y), fwhm="3 arcmin")
    monkeypatch.setattr(banded, "SMALLEST_BLOCK", 10_000)
    at_once = psnakes_dist.measure(sky, table_at(x, y), fwhm="3 arcmin")
    for name in ("flux", "flux_err"):
        np.testing.assert_allclose(in_blocks[name], at_once[name], atol=1e-5)
    assert np.std(in_blocks["snr"][40:]) == pytest.approx(1, abs=0.12)
    assert np.max(in_blocks["flux_err"]) > 1.3 * np.median(in_blocks["flux_err"])
