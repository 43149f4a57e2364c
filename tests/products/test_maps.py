"""Models, residuals, `subtract` and `mask`, against maps that were painted without the product."""

import shutil

import healpy as hp
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import psnakes_dist
from psnakes_dist import InputError
from psnakes_dist.plan.request import Request
from psnakes_dist.settings.loading import load_config
from psnakes_dist.sky.maps import pieces
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey
from tests.conftest import HERE
from tests.fields import SIGMA_PER_FWHM, Field

FIELD, FINE = Field(150), Field(200, 0.75, "SIN")
BEAMS = {90: 5.0, 220: 3.0}
# East and north in arcmin, mJy at 90 GHz, the spectral index, and the source's own FWHM.
SOURCES = ((-40, 30, 400, -0.7, 0), (35, -20, 60, 3.0, 0), (5, 45, 900, 0.0, 5.0))


def light(field, ghz, fwhm):
    """In mJy/beam."""
    return sum(
        field.source(east, north, flux * (ghz / 90) ** index * (fwhm / seen) ** 2, seen)
        for east, north, flux, index, size in SOURCES
        for seen in [np.hypot(fwhm, size)]
    )


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Two bands with other pixels, and their run."""
    folder, maps = tmp_path_factory.mktemp("bands"), []
    for (ghz, fwhm), field in zip(BEAMS.items(), (FIELD, FINE), strict=True):
        image = light(field, ghz, fwhm) + field.noise(ghz)
        path = field.write(folder / f"f{ghz}.fits", image, BUNIT="mJy/beam")
        maps.append({"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    settings = {"maps": maps, "output": {"maps": "residual,model", "purity": 0.999}}
    assert len(run_survey(Request.of(settings), Folder.at(folder / "run"), HERE)) == len(SOURCES)
    return folder


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "CHUNK", 7001)


def assert_gone(left, light, share=0.02):
    assert np.abs(left).max() < share * light.max()


@pytest.mark.parametrize(("ghz", "field"), [(90, FIELD), (220, FINE)])
def test_each_band_has_its_model_and_its_residual(made, ghz, field):
    model, residual = (
        fits.getdata(made / f"run/{kind}_{ghz}.fits") for kind in ("model", "residual")
    )
    assert_gone(model - (true := light(field, ghz, BEAMS[ghz])), true)
    np.testing.assert_allclose(model + residual, fits.getdata(made / f"f{ghz}.fits"), atol=1e-3)
    assert fits.getval(made / f"run/model_{ghz}.fits", "BUNIT") == "mJy/beam"
    assert (made / "run/residual.fits").read_bytes() == (made / "run/residual_90.fits").read_bytes()


def test_a_run_knows_its_own_maps_wherever_they_are(command, made):
    shutil.copy(made / "f220.fits", "copy.fits")
    assert command("subtract", made / "run", "copy.fits", "--out", "left.fits")[0] == 0
    wanted = fits.getdata(made / "run/residual_220.fits")
    np.testing.assert_allclose(fits.getdata("left.fits"), wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("catalogue", "ghz", "fwhm", "flags"),
    [
        ("run", 220, 3.0, []),
        ("run", 220, 4.0, ["--fwhm", "4arcmin"]),
        ("run", 150, 3.5, ["--fwhm", "3.5arcmin"]),
        ("run/catalogue.fits", 90, 5.0, ["--fwhm", "5arcmin"]),
    ],
)
def test_another_map_loses_the_sources(command, made, catalogue, ghz, fwhm, flags):
    true = light(FIELD, ghz, fwhm)
    true[:3, :3] = np.nan
    per_sr = 1e-9 / (2 * np.pi * np.radians(fwhm * SIGMA_PER_FWHM / 60) ** 2)
    FIELD.write("split.fits", true * per_sr, BUNIT="MJy/sr")
    given = "subtract", made / catalogue, "split.fits", *flags, "--out", "left.fits"
    code, _, error = command(*given)
    assert code == 2 and "--frequency" in error
    assert command(*given, "--frequency", f"{ghz}GHz")[0] == 0
    left = fits.getdata("left.fits") / per_sr
    assert np.array_equal(np.isnan(left), np.isnan(true))
    assert_gone(np.nan_to_num(left), np.nan_to_num(true))


@pytest.mark.parametrize("nested", [False, True])
def test_a_table_from_a_sphere(nested):
    places = SkyCoord([10.0, 200.0, 0.0], [20.0, -60.0, 90.0], unit="deg", frame="galactic")
    sigma, fluxes = np.radians(3 * SIGMA_PER_FWHM), np.array([1.0, 2.0, 3.0])
    cosines = places.cartesian.xyz.value.T @ hp.pix2vec(64, np.arange(12 * 64**2), nested)
    each = fluxes[:, None] * np.exp((cosines - 1) / sigma**2) / (2 * np.pi * sigma**2)
    sky = each.sum(axis=0) + (rest := 100 * cosines[0])
    table = Table({"l": places.l.deg, "b": places.b.deg, "S": fluxes * u.Jy})
    keys = {"frame": "galactic", "ordering": "nested" if nested else "ring", "unit": "Jy/sr"}
    assert_gone(psnakes_dist.subtract(table, sky, fwhm="3 deg", **keys) - rest, each, 0.002)
    left = psnakes_dist.subtract(table, sky, fwhm="3 deg", where="flux>1500", **keys)
    assert_gone(left - rest - each[0], each, 0.002)


def test_one_band_needs_a_spectrum_for_another(command):
    FIELD.write("sky.fits", FIELD.source(0, 0, 500, 4.0) + FIELD.noise(), BUNIT="mJy/beam")
    FIELD.write("other.fits", true := FIELD.source(0, 0, 250, 3.0), BUNIT="mJy/beam")
    assert command("run", "sky.fits", "--fwhm", "4arcmin", "--frequency", "100GHz")[0] == 0
    given = (
        "subtract",
        "run",
        "other.fits",
        "--fwhm",
        "3arcmin",
        "--frequency",
        "200GHz",
        "--out",
        "left.fits",
    )
    code, _, error = command(*given)
    assert code == 2 and "--index" in error
    assert command(*given, "--index", "-1")[0] == 0
    assert_gone(fits.getdata("left.fits"), true)


@pytest.mark.slow
def test_clusters_go_with_their_own_spectrum(command):
    assert command("simulate", "act-sz", "--size", "300", "--out", "act")[0] == 0
    assert command("run", "--config", "act/config.yaml", "--set", "output.maps=model")[0] == 0
    band = load_config("run/config.yaml").maps[1]
    sky, model = fits.getdata(band.path), fits.getdata(f"run/model_{band.frequency:g}.fits")
    assert model.min() < -20
    keys = {"fwhm": f"{band.fwhm} arcmin", "frequency": f"{band.frequency} GHz"}
    assert_gone(sky - psnakes_dist.subtract("run", band.path) - model, -model, 0.001)
    assert_gone(
        sky - psnakes_dist.subtract("run/catalogue.fits", band.path, **keys) - model, -model, 0.001
    )


def distances(field, table):
    """(source, y, x) in arcmin."""
    places = SkyCoord(table["ra"], table["dec"], unit="deg")
    return np.array([place.separation(field.pixels).arcmin for place in places])


def test_a_mask_has_the_holes_that_were_asked_for(command, made):
    table = Table.read(made / "run/catalogue.fits")
    table = table[table["flux"] > 100]
    given = "mask", made / "run", made / "f220.fits", "--where", "flux>100", "--radius", "4arcmin"
    assert "2 sources" in command(*given, "--out", "plain.fits")[1]
    np.testing.assert_array_equal(
        fits.getdata("plain.fits"), (distances(FINE, table) > 4).all(axis=0)
    )
    more = "--grow-from", "0.5Jy", "--growth", "0.5", "--apodise", "6arcmin"
    assert command(*given, *more, "--out", "soft.fits")[0] == 0
    radii = 4 * np.maximum(table["flux"].value / 500, 1)[:, None, None] ** 0.5
    wanted = (
        np.sin(np.pi / 2 * np.clip((distances(FINE, table) - radii) / 6, 0, 1)).min(axis=0) ** 2
    )
    np.testing.assert_allclose(fits.getdata("soft.fits"), wanted, atol=1e-5)


@pytest.mark.parametrize("degrees", [5.0, 0.01])
def test_a_mask_on_the_sphere_is_healpys(degrees):
    rng = np.random.default_rng(0)
    ra, dec = np.r_[rng.uniform(0, 360, 30), 0], np.r_[rng.uniform(-90, 90, 30), 89.9]
    wanted = np.ones(12 * 64**2)
    for vector in hp.ang2vec(ra, dec, lonlat=True):
        wanted[hp.query_disc(64, vector, np.radians(degrees))] = wanted[hp.vec2pix(64, *vector)] = 0
    table, sky = Table({"ra": ra, "dec": dec}), rng.standard_normal(len(wanted))
    found = psnakes_dist.mask(table, sky, radius=degrees * u.deg, frame="equatorial")
    np.testing.assert_array_equal(found, wanted)
    assert psnakes_dist.mask(table, sky, radius="1 deg", where="dec>90", frame="equatorial").all()


@pytest.mark.parametrize("words", [["subtract"], ["mask", "--radius", "3arcmin"]])
def test_no_input_is_written_over(command, made, tmp_path, words):
    shutil.copytree(made, tmp_path / "own")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.fits") if path.is_file()}
    for out in ("own/f90.fits", "own/f220.fits", "own/run/catalogue.fits"):
        code, _, error = command(*words, "own/run", "own/f90.fits", "--out", out, "--overwrite")
        assert code == 2 and "is an input" in error
    assert (
        "--overwrite"
        in command(*words, "own/run", "own/f90.fits", "--out", "own/run/model.fits")[2]
    )
    assert before == {
        path: path.read_bytes() for path in tmp_path.rglob("*.fits") if path.is_file()
    }


@pytest.mark.parametrize(
    ("function", "columns", "keys", "message"),
    [
        ("subtract", {}, {"fwhm": "3 arcmin"}, "no fluxes"),
        ("subtract", {"flux": [1.0] * u.mJy}, {"fwhm": "3 arcmin"}, "unit"),
        ("subtract", {"flux": [1.0] * u.mJy}, {}, "No beam"),
        ("subtract", {}, {"where": "not EXTENDED"}, "no column of flags"),
        ("mask", {}, {"radius": "3"}, "radius"),
        ("mask", {}, {"radius": "3 arcmin", "growth": 0.5}, "grow_from"),
        ("mask", {}, {"radius": "3 arcmin", "grow_from": "1 Jy"}, "no fluxes"),
        ("mask", {}, {"radius": "3 arcmin", "out": "mask.png"}, ".fits"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, function, columns, keys, message):
    monkeypatch.chdir(tmp_path)
    table = Table({"ra": [40.0], "dec": [50.0]} | columns)
    with pytest.raises(InputError, match=message):
        getattr(psnakes_dist, function)(
            table, (FIELD.noise(), FIELD.wcs), **{"out": "new.fits"} | keys
        )
    assert list(tmp_path.iterdir()) == []
