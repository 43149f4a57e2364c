"""Bands that cover different skies, and masks that flag."""

import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.coordinates import SkyCoord
from astropy.table import Table

from psnakes_dist.catalogue.flags import Flag
from tests.fields import SIGMA_PER_FWHM, Field

FIELD = Field(200)
EAST = np.arange(-84, 85, 7.0)
NORTH = np.resize([-60, -20, 20, 60], len(EAST))


def band(folder, ghz, fwhm, field=FIELD, missing=slice(0)):
    """Sources of 40 mJy at 90 GHz, with an index of −1."""
    image = field.noise(ghz) + sum(
        field.source(*at, 40 * 90 / ghz, fwhm) for at in zip(EAST, NORTH, strict=True)
    )
    image[:, missing] = np.nan
    path = field.write(folder / f"{ghz}.fits", image, BUNIT="mJy/beam")
    return {"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"}


def rows_of(table):
    assert np.sum(table["snr"] > 6) == len(EAST)
    return table[[FIELD.row_at(table, *at, 1.0).index for at in zip(EAST, NORTH, strict=True)]]


def test_each_place_is_searched_with_the_bands_that_it_has(command, tmp_path):
    maps = [
        band(tmp_path, 90, 4.0, missing=slice(140, None)),
        band(tmp_path, 150, 3.0, missing=slice(60)),
    ]
    settings = {"maps": maps, "source": {"spectrum": -1}, "output": {"maps": "snr,residual"}}
    (tmp_path / "two.yaml").write_text(yaml.safe_dump(settings))
    assert command("run", "--config", "two.yaml")[0] == 0
    table = rows_of(Table.read(tmp_path / "run/catalogue.fits"))
    assert table.meta["AREA"] == pytest.approx((200 / 60) ** 2, rel=0.02)
    for chosen, bands in ((EAST < -42, "150"), (abs(EAST) < 34, "90+150"), (EAST > 42, "90")):
        assert set(table["bands"][chosen].astype(str)) == {bands}
    assert table["flux_90"].mask[EAST < -42].all() and not table["flux_90"].mask[EAST > -34].any()
    for name, flux in (("flux", 40), ("amplitude", 40), ("flux_150", 24)):
        assert np.ma.max(np.abs(table[name] - flux) / table[f"{name}_err"]) < 3.5
    assert "could not be" not in (tmp_path / "run/report.html").read_text()

    table["ra", "dec"].write(tmp_path / "at.csv")
    assert command("measure", "run", "at.csv", "--out", "forced.fits")[0] == 0
    forced = Table.read(tmp_path / "forced.fits")
    assert list(forced["bands"]) == list(table["bands"])
    np.testing.assert_allclose(forced["flux"], table["flux"], rtol=0.01)


def test_a_later_map_may_be_larger_than_the_first(survey, tmp_path):
    maps = [band(tmp_path, 90, 4.0, Field(70)), band(tmp_path, 150, 3.0)]
    table = rows_of(survey({"maps": maps, "source": {"spectrum": -1}}))
    assert set(table["bands"]) == {"150", "90+150"}
    np.testing.assert_allclose(table["flux"], 40, rtol=0.1)


def test_maps_on_opposite_sides_of_the_sky_are_both_searched(survey, tmp_path):
    pixels, maps = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2))), []
    for ghz, side in ((30, 1), (44, -1)):
        distance = np.degrees(np.linalg.norm(pixels - [side, 0, 0], axis=1))
        values = np.random.default_rng(ghz).standard_normal(len(pixels))
        values += 20 * np.exp(-0.5 * (distance / 2.5 / SIGMA_PER_FWHM) ** 2)
        values[distance > 35] = hp.UNSEEN
        hp.write_map(
            tmp_path / f"{ghz}.fits",
            values,
            coord="G",
            column_units="Jy/sr",
            partial=True,
            dtype="f4",
        )
        maps.append(
            {"path": tmp_path / f"{ghz}.fits", "fwhm": "2.5 deg", "frequency": f"{ghz} GHz"}
        )
    table = survey({"maps": maps})
    table = table[table["snr"] > 6]
    assert {row["bands"]: round(row["glon"]) % 360 for row in table} == {"30": 0, "44": 180}


@pytest.mark.parametrize(("key", "west"), [("mask", set()), ("footprint", {"90"})])
def test_a_mask_holds_in_all_bands_and_a_footprint_in_one(survey, tmp_path, key, west):
    maps = [band(tmp_path, 90, 4.0), band(tmp_path, 150, 3.0)]
    maps[1][key] = FIELD.write(tmp_path / "half.fits", np.indices((200, 200))[1] < 100)
    table = survey({"maps": maps, "source": {"spectrum": -1}})
    assert set(table["bands"][table["ra"] < 40]) == west
    assert set(table["bands"][table["ra"] > 40.2]) == {"90+150"}


def test_a_flag_mask_removes_nothing(command, tmp_path):
    entry, coarse = band(tmp_path, 90, 4.0), Field(50, 5.0)
    coarse.write(tmp_path / "north.fits", np.indices((50, 50))[0] >= 25)
    given = entry["path"], "--fwhm", "4arcmin"
    assert command("run", *given, "--out", "plain")[0] == 0
    assert command("run", *given, "--flag-mask", "north.fits")[0] == 0
    plain, table = (Table.read(tmp_path / name / "catalogue.fits") for name in ("plain", "run"))
    assert list(table["flux"]) == list(plain["flux"])
    south = FIELD.wcs.world_to_pixel(SkyCoord(table["ra"], table["dec"]))[1] < 99.5
    assert list(table["flags"] - plain["flags"]) == list(south * Flag.IN_FLAG_MASK) and south.any()


def test_a_sharper_first_map_may_be_missing_where_a_source_is(survey, tmp_path):
    maps = [band(tmp_path, 150, 2.5, missing=slice(100)), band(tmp_path, 90, 4.5)]
    table = rows_of(survey({"maps": maps}))
    assert np.abs(table["flux_90"] - 40).max() < 4 * table["flux_90_err"].max() < 4
