"""Kinds of file that are easy to misread, each with its right answer."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks.real_skies import DATA
from psnakes_dist import InputError
from psnakes_dist.plan.request import Request
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.survey.maps.values import cores_in
from tests.fields import SIGMA_PER_FWHM, Field, gaussian

CASES = DATA.parent / "cases/images"
FIELD = Field(64)


def band_of(path, **keys):
    return Request.of({"maps": [{"path": path, **keys}]}).plan().bands[0]


def fwhm_of(path, **keys):
    """Of a Gaussian of the beam's area, in arcmin."""
    return (
        np.sqrt(band_of(path, pixel_window=False, **keys).beam.area() / (2 * np.pi))
        / SIGMA_PER_FWHM
        / ARCMIN
    )


def write(path, image, kind, reference, crpix, pixel, **cards):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = [f"RA---{kind}", f"DEC--{kind}"], reference
    wcs.wcs.crpix, wcs.wcs.cdelt = crpix, [-pixel, pixel]
    header = wcs.to_header()
    header.update(cards, BUNIT="mJy/beam")
    fits.writeto(path, image.astype(np.float32), header)
    return wcs


def matched(table, truth):
    rows, offsets, _ = truth.match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))
    return table[rows], offsets.arcmin


@pytest.mark.parametrize("crpix", [1850.0, -1750.0, 5450.0])
def test_car_pixels_beyond_180_degrees(survey, tmp_path, crpix):
    x, y = np.array([15.0, 40.0, 60.0, 85.0]), np.array([20.0, 70.0, 30.0, 80.0])
    image = np.random.default_rng(0).standard_normal((100, 100))
    image += sum(gaussian((100, 100), *at, 50, 3 * SIGMA_PER_FWHM) for at in zip(x, y, strict=True))
    write(tmp_path / "map.fits", image, "CAR", [0, 0], [crpix, 50], 0.1)
    table = survey({"maps": [{"path": tmp_path / "map.fits", "fwhm": "0.3 deg"}]})
    rows, offsets = matched(table, SkyCoord(0.1 * (crpix - 1 - x), 0.1 * (y - 49), unit="deg"))
    assert offsets.max() < 1 and list(rows["flux"]) == pytest.approx([50] * 4, abs=2.5)
    assert table.meta["DATAAREA"] == pytest.approx(100, rel=0.005)
    assert table.meta["EDGEAREA"] < 4  # a rim of one pixel


@pytest.mark.parametrize(("dec", "pixel"), [(30.0, 0.9), (89.7, 0.01)])
@pytest.mark.slow
def test_a_restoring_beam_is_fixed_on_the_grid(command, tmp_path, dec, pixel):
    x, y = np.array([60.0, 12.0, 100.0, 62.0]), np.array([60.0, 58.0, 35.0, 108.0])
    (rows, columns), image = (
        np.indices((120, 120)),
        np.random.default_rng(0).standard_normal((120, 120)),
    )
    for column, row in zip(x, y, strict=True):
        image += 200 * 0.5 ** (4 * (((columns - column) / 3) ** 2 + ((rows - row) / 5) ** 2))
    beam = {"BMAJ": 5 * pixel, "BMIN": 3 * pixel, "BPA": 0.0}
    truth = write("map.fits", image, "SIN", [20, dec], [60, 60], pixel, **beam).pixel_to_world(x, y)
    code, printed, _ = command("run", "map.fits", "--set", "output.maps=residual")
    found, offsets = matched(Table.read("run/catalogue.fits"), truth)
    assert code == 0 and "beam_fixed_on=sky" in printed and offsets.max() < 6 * pixel
    assert list(found["flux"]) == pytest.approx([200] * 4, abs=2)
    assert np.nanmax(np.abs(fits.getdata("run/residual.fits"))) < 5
    assert "could not be" not in (tmp_path / "run/report.html").read_text()
    assert command("measure", "run", "run", "--out", "forced.fits")[0] == 0
    assert list(matched(Table.read("forced.fits"), truth)[0]["flux"]) == pytest.approx(
        [200] * 4, abs=2
    )
    assert command("inject", "run", "--sources", "10", "--flux", "80mJy", "99mJy")[0] == 0
    injected = Table.read("run/injections.fits")
    assert np.ma.median(injected["measured_flux"] / injected["flux"]) == pytest.approx(1, abs=0.02)


def test_a_single_dishs_beam_is_fixed_on_the_sky_unless_the_settings_say_otherwise(tmp_path):
    write(
        tmp_path / "map.fits", FIELD.noise(), "SIN", [0, 0], [32, 32], 0.1, BMAJ=0.3, TELESCOP="GBT"
    )
    assert band_of(tmp_path / "map.fits").flat_image is None
    assert band_of(tmp_path / "map.fits", beam_fixed_on="grid").flat_image is not None


@pytest.mark.parametrize("kept_in", ["cards", "table"])
def test_each_channel_has_its_own_beam_and_frequency(tmp_path, kept_in):
    cards = {
        "CTYPE3": "FREQ",
        "CRVAL3": 1e9,
        "CDELT3": 1e8,
        "CRPIX3": 1,
        "BMAJ": 0.1,
        "BUNIT": "Jy/beam",
    }
    if kept_in == "cards":
        cards |= {f"{key}{n}": (2 + n) / 60 for n in (1, 2, 3) for key in ("BMAJ", "BMIN")}
    path = FIELD.write(tmp_path / "cube.fits", [FIELD.noise()] * 3, **cards)
    if kept_in == "table":
        beams = Table({"BMAJ": [180.0, 240, 300], "BMIN": [180.0, 240, 300], "BPA": [0.0] * 3})
        fits.append(path, beams.as_array(), fits.Header({"EXTNAME": "BEAMS"}))
    assert [fwhm_of(path, field=n) for n in range(3)] == pytest.approx([3, 4, 5])
    assert band_of(path, field=2).frequency_hz == pytest.approx(1.2e9)


def test_a_beam_file_with_several_beams(command, tmp_path):
    path, ell = FIELD.write("map.fits", FIELD.noise()), np.arange(12_000)
    curves = {
        f"B_{ghz}": hp.gauss_beam(fwhm * ARCMIN, ell[-1]) for ghz, fwhm in ((90, 4), (150, 3))
    }
    Table({"ell": ell} | curves).write("beams.txt", format="ascii.commented_header")
    tables = [
        fits.BinTableHDU(Table({"NOMINAL": curve}), name=name) for name, curve in curves.items()
    ]
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(Table({"A": [1.0]})), *tables]).writeto(
        "beams.fits"
    )
    for name, key in (("beams.txt", "column"), ("beams.fits", "hdu")):
        assert fwhm_of(path, beam=name, frequency="148 GHz") == pytest.approx(3, rel=2e-3)
        assert fwhm_of(path, beam={"transfer": name, key: "b_90"}) == pytest.approx(4, rel=2e-3)
        code, _, error = command("run", path, "--beam", name)
        assert code == 2 and f"beam.{key}=" in error
        assert (
            "3 arcmin"
            in command(
                "inspect",
                path,
                "--beam",
                name,
                "--set",
                f"beam.{key}=B_150",
                "--set",
                "pixel_window=false",
            )[1]
        )
    assert "only one" in command("run", path, "--beam", "beams.txt", "--fwhm", "3arcmin")[2]


def test_a_profile_is_not_taken_for_a_b_ell(tmp_path):
    path, degrees = FIELD.write(tmp_path / "map.fits", FIELD.noise()), np.linspace(0, 0.2, 400)
    np.savetxt(tmp_path / "beam.txt", np.c_[degrees, 0.5 ** (4 * (degrees / 0.05) ** 2)])
    with pytest.raises(InputError, match='"unit": "deg"'):
        band_of(path, beam=tmp_path / "beam.txt")
    assert fwhm_of(path, beam={"transfer": tmp_path / "beam.txt", "unit": "deg"}) == pytest.approx(
        3, rel=2e-3
    )


@pytest.mark.parametrize("stated", [143, 143.0e9, "143 GHz", (143_000.0, "[MHz]")])
def test_a_frequency_in_any_unit(tmp_path, stated):
    path = FIELD.write(tmp_path / "map.fits", FIELD.noise(), BUNIT="10**-6 K", RESTFREQ=stated)
    if stated == 143:  # a bare kelvin does not say that this is a map of the CMB
        with pytest.raises(InputError, match="RESTFREQ = 143"):
            band_of(path, fwhm="3 arcmin")
        fits.setval(path, "BUNIT", value="uK_CMB")
    assert band_of(path, fwhm="3 arcmin").intensity == pytest.approx(3.799e5, rel=1e-3)


@pytest.mark.parametrize(
    ("cards", "shown"),
    [
        ({"BMAJ": 180.0}, '180 degrees.*fwhm="180arcsec"'),
        ({"BMAJ": 1e-5}, "1e-05 degrees"),
        ({"BMAJ": 0.05, "EQUINOX": 20000.0}, "20000"),
        ({"BMAJ": 0.05, "CDELT1": -60.0, "CDELT2": 60.0}, "60 × 60 degrees"),
    ],
)
def test_an_implausible_number_is_shown(tmp_path, cards, shown):
    with pytest.raises(InputError, match=shown):
        band_of(FIELD.write(tmp_path / "map.fits", FIELD.noise(), BUNIT="Jy/beam", **cards))


def test_old_healpys_key_for_the_frame(tmp_path):
    hp.write_map(
        tmp_path / "map.fits", np.ones(12 * 64**2), extra_header=[("COORD", "C")], dtype="f4"
    )
    assert band_of(tmp_path / "map.fits", fwhm="2 deg").map.frame == "equatorial"


@pytest.mark.parametrize(("name", "power"), [("ERROR", 1), ("WEIGHT", -2)])
def test_an_extension_gives_the_depth(survey, tmp_path, name, power):
    field = Field(96)
    rms = np.where(np.arange(96) < 48, 1.0, 4.0) * np.ones((96, 1))
    image = rms * field.noise() + field.source(25, 0, 80, 3) + field.source(-25, 0, 80, 3)
    path = field.write(tmp_path / "map.fits", image)
    fits.append(path, rms**power, fits.Header({"EXTNAME": name}))
    table = survey({"maps": [{"path": path, "fwhm": "3 arcmin"}]})
    deep, shallow = (field.row_at(table, east, 0)["amplitude_err"] for east in (25, -25))
    assert name in table.meta["NOTE1"] and shallow / deep == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("key", ["ivar", "weights"])
def test_other_names_for_the_inverse_variance_get_a_hint(key):
    with pytest.raises(InputError, match="inverse_variance"):
        band_of("map.fits", **{key: "weights.fits"})


def given_cases():
    listing = CASES / "cases.json"
    return json.loads(listing.read_text()) if listing.exists() else []


@pytest.mark.slow
@pytest.mark.parametrize("case", given_cases(), ids=lambda case: case["name"])
def test_the_reference_cases(command, monkeypatch, tmp_path, case):
    monkeypatch.chdir(CASES)
    code, _, error = command("run", *case["args"], "--out", tmp_path / "run")
    if case["right"].startswith("Refuse"):
        assert code == 2 and "read as 10 degrees" in error
        return
    truth, table = Table(case["truth"]), Table.read(tmp_path / "run/catalogue.fits")
    truth = truth[truth["flux_mJy"] > 7 * np.median(table["flux_err"])]
    rows, offsets = matched(table, SkyCoord(truth["ra"], truth["dec"], unit="deg"))
    assert code == 0 and (offsets < 5 * rows["position_err"]).all()
    assert np.median(rows["flux"] / truth["flux_mJy"]) == pytest.approx(1, abs=0.04)
    assert (np.abs(rows["flux"] - truth["flux_mJy"]) < 4.5 * rows["flux_err"]).all()


def test_every_pixel_of_a_whole_sky_image_is_in_one_core(tmp_path):
    noise = np.random.default_rng(0).normal(size=(180, 360))
    write(tmp_path / "map.fits", noise, "CAR", [0.5, 0], [180.5, 90.5], 1.0)
    plan = Request.of({"maps": [{"path": tmp_path / "map.fits", "fwhm": "3 deg"}]}).plan()
    cores = cores_in(plan.layout, plan.bands[0], range(180 * 360))
    places = np.concatenate([core.pixels.place for core in cores])
    np.testing.assert_array_equal(np.sort(places), np.arange(180 * 360))
