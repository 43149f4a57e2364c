from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks.skies import catalogue_vectors, figures, make_sky, poles_and_seam
from benchmarks.skies_accuracy import band_and_holes, slightly_wrong_beam
from psnakes_dist.catalogue.flags import Flag


@pytest.fixture(scope="module")
def fine_sky():
    return make_sky(
        256, 48.0, 200.0, 600, brightest=5000, slope=1.7, seed=2, places=poles_and_seam()
    )


@pytest.mark.slow
def test_a_sky_with_bright_sources(survey, fine_sky, tmp_path):
    found = figures(fine_sky, survey({"maps": [fine_sky.write(tmp_path / "sky.fits")]}))
    assert found["complete_isolated"] >= 0.98
    assert found["duplicates"] == found["false_above_6"] == 0
    assert found["false_share"] <= 0.1
    assert abs(found["bias"]) < 0.02
    assert 0.85 < found["pull_width"] < 1.2
    assert 0.85 < found["position_pull"] < 1.2
    assert 0.9 < found["error_over_ideal"] < 1.1
    assert 0.5 < found["expected_false"] / found["false"] < 2


@pytest.mark.slow
def test_a_wrong_beam_makes_no_rings(survey, fine_sky, tmp_path):
    values = fine_sky.cmb + fine_sky.noise + fine_sky.sources(slightly_wrong_beam)
    found = figures(fine_sky, survey({"maps": [fine_sky.write(tmp_path / "sky.fits", values)]}))
    assert found["false_above_6"] == found["duplicates"] == 0
    assert found["complete_isolated"] >= 0.98


def test_a_sky_without_sources_gives_an_empty_table(survey, sky, finished_run, tmp_path):
    table = survey({"maps": [sky.write(tmp_path / "sky.fits", sky.cmb + sky.noise)]})
    assert len(table) == 0
    assert table.colnames == Table.read(finished_run / "catalogue.fits").colnames


@pytest.mark.parametrize("given", [None, "hits"])
@pytest.mark.slow
def test_steps_in_depth(survey, fine_sky, tmp_path, given):
    rms = np.where(
        hp.pix2ang(256, np.arange(len(fine_sky.cmb)), lonlat=True)[1] // 20 % 2, 3.0, 1.0
    )
    entry = fine_sky.write(
        tmp_path / "sky.fits", fine_sky.cmb + fine_sky.sources() + fine_sky.noise * rms
    )
    if given:
        hp.write_map(tmp_path / "hits.fits", 90 / rms**2, dtype=np.float32)
        entry[given] = tmp_path / "hits.fits"
    table = survey({"maps": [entry]})
    found, shallow = figures(fine_sky, table), rms[hp.vec2pix(256, *catalogue_vectors(table).T)] > 1
    assert found["false_share"] <= 0.1
    assert 0.8 < found["pull_width"] < 1.25
    for rows, white in ((shallow, 600.0), (~shallow, 200.0)):
        assert (
            0.95
            < np.median(table["amplitude_err"][rows]) / replace(fine_sky, white=white).ideal_error
            < 1.3
        )
    assert np.mean(table["flags"] & Flag.NON_GAUSSIAN > 0) < (0.015 if given else 0.05)


@pytest.mark.slow
def test_every_way_of_masking_gives_the_same_rows_and_none_inside(survey, sky, tmp_path):
    kept = band_and_holes(replace(sky, snr=sky.snr[::-1]), np.random.default_rng(0))
    tables = [
        survey(
            {"maps": [sky.write(tmp_path / f"{n}.fits", np.where(kept, sky.values(), fill))]},
            f"run{n}",
        )
        for n, fill in enumerate((hp.UNSEEN, 0.0))
    ]
    hp.write_map(
        tmp_path / "mask.fits",
        hp.ud_grade(kept * 1.0, 256, order_out="NESTED"),
        nest=True,
        dtype=np.uint8,
    )
    tables.append(
        survey({"maps": [sky.write(tmp_path / "sky.fits") | {"mask": tmp_path / "mask.fits"}]})
    )
    assert list(tables[0]["name"]) == list(tables[1]["name"]) == list(tables[2]["name"])
    assert kept[hp.vec2pix(128, *catalogue_vectors(tables[0]).T)].all()
    assert figures(sky, tables[0])["false_above_6"] == 0
    assert tables[0].meta["AREA"] == pytest.approx(41253 * kept.mean(), rel=0.04)
    assert (tables[0]["flags"] & Flag.NEAR_EDGE).any()


@pytest.mark.parametrize("form", ["nested", "explicit", "equatorial"])
@pytest.mark.slow
def test_one_sky_in_other_forms_and_units(survey, sky, finished_run, tmp_path, form):
    # 1 µK_CMB at 143 GHz, in MJy/sr and in K_RJ.
    values, options = {
        "nested": (
            hp.reorder(sky.values(), r2n=True) * 379.93e-6,
            {"nest": True, "column_units": "MJY/SR", "coord": "G"},
        ),
        "explicit": (
            sky.values() * 0.60473e-6,
            {"partial": True, "column_units": "K_RJ", "coord": "G"},
        ),
        "equatorial": (
            sky.values() / 1000 + 2725.5,
            {"column_units": "mK, thermodynamic", "coord": "C", "fits_IDL": False},
        ),
    }[form]
    hp.write_map(tmp_path / "sky.fits.gz", values, dtype=np.float64, **options)
    table = survey(
        {"maps": [{"path": tmp_path / "sky.fits.gz", "fwhm": "80 arcmin", "frequency": "143 GHz"}]}
    )
    expected = Table.read(finished_run / "catalogue.fits")
    assert len(table) == len(expected)
    np.testing.assert_allclose(table["flux"], expected["flux"], rtol=0.001)
    np.testing.assert_allclose(
        table["dec" if form == "equatorial" else "glat"], expected["glat"], atol=1e-3
    )


@pytest.mark.parametrize("projection", ["CAR", "AIT"])
@pytest.mark.slow
def test_the_whole_sky_as_an_image(survey, tmp_path, projection):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt, wcs.wcs.crpix = (
        [f"GLON-{projection}", f"GLAT-{projection}"],
        [-0.5, 0.5],
        [360.5, 180.5],
    )
    pixels = wcs.pixel_to_world(*np.indices((360, 720))[::-1])
    truth = SkyCoord([0, 180, 179, 60, 200], [0, 5, -40, 88.5, -75], unit="deg", frame="galactic")
    image = np.random.default_rng(0).standard_normal((360, 720))
    image += sum(40 * np.exp(-0.5 * (pixels.separation(place).deg / 1.0) ** 2) for place in truth)
    fits.writeto(tmp_path / "sky.fits", image, wcs.to_header())
    table = survey({"maps": [{"path": tmp_path / "sky.fits", "fwhm": "2.3548 deg"}]})
    table = table[table["snr"] > 6]
    assert len(table) == 5
    assert truth.match_to_catalog_sky(SkyCoord(table["ra"], table["dec"]))[1].deg.max() < 0.1
    np.testing.assert_allclose(table["amplitude"], 40, rtol=0.05)
    assert table.meta["AREA"] == pytest.approx(41253, rel=0.01)


@pytest.mark.slow
def test_zones_have_their_own_rules(survey, sky_config, finished_run, tmp_path):
    import yaml

    hp.write_map(
        tmp_path / "labels.fits",
        7.0 * (hp.pix2ang(8, np.arange(768), lonlat=True)[1] < -50),
        coord="G",
        dtype=np.int16,
    )
    zones = [
        {"latitude": ["-20 deg", "20 deg"], "validation": {"threshold": 1e8}},
        {
            "disc": {"lon": "100 deg", "lat": "50 deg", "radius": "25 deg"},
            "source": {"density": "1e-30 /deg2"},
        },
        {"labels": tmp_path / "labels.fits", "label": 7, "search": {"jumps": False}},
    ]
    table, plain = (
        survey(yaml.safe_load(sky_config.read_text()) | {"zones": zones}),
        Table.read(finished_run / "catalogue.fits"),
    )
    places = SkyCoord(table["ra"], table["dec"])
    np.testing.assert_array_equal(table["zone"] == 1, np.abs(table["glat"]) < 20)
    np.testing.assert_array_equal(
        table["zone"] == 2,
        places.separation(SkyCoord(100, 50, unit="deg", frame="galactic")).deg < 25,
    )
    assert table["glat"][table["zone"] == 3].max() < -45
    assert (
        table["snr"][table["zone"] == 1].min() > 7 and table["snr"][table["zone"] == 2].min() > 11
    )
    assert table["snr"][table["zone"] == 0].min() < 5
    assert np.sum(table["snr"] > 15) == np.sum(plain["snr"] > 15)


def test_a_given_spectrum_reaches_the_ideal_error(survey, sky, tmp_path):
    from benchmarks.skies import CMB_FILE

    noise = {"white": "200 uK arcmin", "sky": {"path": CMB_FILE, "form": "dl", "unit": "uK"}}
    found = figures(sky, survey({"maps": [sky.write(tmp_path / "sky.fits") | {"noise": noise}]}))
    assert found["error_over_ideal"] == pytest.approx(1, abs=0.03)
    assert found["complete_isolated"] >= 0.98 and found["false_above_6"] == 0
