import json
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
import yaml
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

from benchmarks.processes import row_bytes
from benchmarks.sz import cluster_figures
from psnakes_dist import InputError, open_run
from psnakes_dist.assess.simulate.sz_field import simulate_clusters
from psnakes_dist.model import spectra
from psnakes_dist.plan.request import Request
from psnakes_dist.settings.loading import load_config
from psnakes_dist.store.inputs import fingerprint
from psnakes_dist.store.manifest import manifest_of
from psnakes_dist.survey.patch.pipeline import process_patch
from tests.fields import SIGMA_PER_FWHM, Field

GHZ, FWHM = np.array([90.0, 150.0, 280.0]), np.array([6.0, 4.0, 3.5])
FIELD = Field(200)


def bands(folder, sources, sky=30.0):
    """Maps in MJy/sr with unit noise, a shared CMB, and sources (east, north, fluxes in Jy)."""
    common, maps = gaussian_filter(FIELD.noise(9), 2.0), []
    for band, (ghz, fwhm) in enumerate(zip(GHZ, FWHM, strict=True)):
        image = FIELD.noise(band) + sky * spectra.cmb_anisotropy(ghz) / 1e12 * gaussian_filter(
            common, fwhm * SIGMA_PER_FWHM
        )
        for east, north, fluxes in sources:
            image += FIELD.source(
                east, north, fluxes[band] / 1e6 / (1.1331 * np.radians(fwhm / 60) ** 2), fwhm
            )
        path = FIELD.write(folder / f"{band}.fits", image, BUNIT="MJy/sr")
        maps.append({"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    return maps


def test_a_shared_sky_cancels_and_each_band_has_its_flux(survey, tmp_path):
    fluxes = 60 * (GHZ / 90) ** -0.7
    maps = bands(tmp_path, [(10, -20, fluxes)], sky=300.0)
    table = survey({"maps": maps, "source": {"spectrum": -0.7, "reference_frequency": "30 GHz"}})
    row, alone = (
        FIELD.row_at(table, 10, -20, 0.3),
        FIELD.row_at(survey({"maps": maps[:1], "validation": {"threshold": 0.1}}, "one"), 10, -20),
    )
    assert np.sum(table["snr"] > 5.5) == 1
    assert abs(row["flux"] - 60e3 * 3**0.7) < 3 * row["flux_err"]
    assert row["snr"] > 1.5 * alone["snr"]
    for ghz, flux in zip(GHZ, fluxes, strict=True):
        assert (
            abs(row[f"flux_{ghz:.0f}"] - 1e3 * flux) < 3 * row[f"flux_{ghz:.0f}_err"] < 1e3 * flux
        )
    (forced,) = open_run(tmp_path / "run").measure(table["ra", "dec"][:1])
    assert (forced["flux"], forced["flux_150"]) == pytest.approx(
        (row["flux"], row["flux_150"]), rel=0.01
    )


def test_a_nulled_spectrum_gives_no_response(survey, tmp_path):
    dust = spectra.modified_black_body(GHZ, 1.6, 20.0)
    maps = bands(tmp_path, [(-30, 0, np.full(3, 40.0)), (30, 0, 40 * dust / dust[-1])])
    plain, nulled = (
        survey({"maps": maps, "source": {"null": null}}, overwrite=True) for null in ([], ["dust"])
    )
    assert (np.sum(plain["snr"] > 5), np.sum(nulled["snr"] > 5)) == (2, 1)
    assert FIELD.row_at(nulled, -30, 0)["flux"] == pytest.approx(40e3, rel=0.06)


def test_bands_may_differ_in_pixels_and_masks(survey, tmp_path):
    maps, coarse = bands(tmp_path, [(0, 0, np.full(3, 60.0))], sky=0.0), Field(100, 2.2, "SIN")
    image = coarse.noise() / 2 + coarse.source(0, 0, 60, 6.0) / 4
    image[:15] = np.nan
    maps[0]["path"] = coarse.write(tmp_path / "coarse.fits", 4 * image, BUNIT="Jy/beam")
    row = FIELD.row_at(survey({"maps": maps[::-1]}), 0, 0)
    assert (row["flux"], row["flux_90"]) == pytest.approx((60e3, 60e3), rel=0.05)


def test_listed_point_sources_are_taken_out(survey, tmp_path):
    maps, place = (
        bands(tmp_path, [(-30, 0, np.full(3, 40.0)), (30, 0, [900, 300, 60])]),
        FIELD.place(30.1, 0),
    )
    Table({"ra": [place.ra.deg], "dec": [place.dec.deg]}).write(tmp_path / "radio.csv")
    table = survey({"maps": maps, "source": {"subtract": tmp_path / "radio.csv"}})
    assert np.sum(table["snr"] > 5) == 1
    assert FIELD.row_at(table, -30, 0)["flux"] == pytest.approx(40e3, rel=0.05)


@pytest.mark.slow
def test_clusters_among_point_sources(survey, tmp_path):
    truth = simulate_clusters(tmp_path, 400, seed=3)
    table = survey(tmp_path / "config.yaml")
    found = cluster_figures([table], [truth])
    assert found["above_10"] >= 3 and found["complete"] == 1
    assert (
        found["false_share"] < 0.2 and found["snr_over_ideal"] > 0.85 and abs(found["bias"]) < 0.1
    )
    row = table[0]
    assert row["flux"] < 0 < row["flux_353"] and row["amplitude"] < 0
    assert row["Y5R500"] / row["Y500"] == pytest.approx(1.796, abs=0.003)
    posterior = row["posterior"]
    assert posterior.sum() == pytest.approx(1, abs=1e-5)
    for axis, values, name in (
        (1, row["posterior_sizes"], "theta500"),
        (0, row["posterior_Y"], "Y5R500"),
    ):
        mean = posterior.sum(axis=axis) @ values
        assert abs(mean - row[name]) < 0.5 * row[f"{name}_err"]
        assert np.sqrt(posterior.sum(axis=axis) @ (values - mean) ** 2) == pytest.approx(
            row[f"{name}_err"], rel=0.3
        )


@pytest.mark.slow
def test_rows_are_the_same_whatever_threads_a_worker_gives_to_linear_algebra(survey, tmp_path):
    simulate_clusters(tmp_path, 400, seed=3)
    for threads in (1, 2):
        with threadpool_limits(threads):
            survey(tmp_path / "config.yaml", out=f"run{threads}")
    assert row_bytes(tmp_path / "run1") == row_bytes(tmp_path / "run2")


def test_a_decrement_in_one_band_gives_y0(survey, tmp_path):
    r = FIELD.pixels.separation(FIELD.centre).arcmin / 3.0
    y = 2e-4 * np.maximum((1 + r**2) ** -0.5 - 101**-0.5, 0) / (1 - 101**-0.5)
    # At 150 GHz, ΔT = −0.9533 y T.
    image = gaussian_filter(-0.9533 * 2.7255e6 * y, 3 * SIGMA_PER_FWHM) + 10 * FIELD.noise()
    entry = {
        "path": FIELD.write(tmp_path / "map.fits", image, BUNIT="uK_CMB"),
        "fwhm": "3 arcmin",
        "frequency": "150 GHz",
    }
    table = survey(
        {
            "maps": [entry],
            "source": {"template": "beta", "spectrum": "sz", "radius": ["1 arcmin", "6 arcmin"]},
        }
    )
    assert np.sum(table["snr"] > 5) == 1
    assert (table["y0"][0], table["radius"][0]) == pytest.approx((2e-4, 3), rel=0.05)


@pytest.mark.slow
def test_clusters_are_injected_and_measured_in_several_bands(command, tmp_path):
    source = {"template": "gnfw", "radius": ["2 arcmin", "5 arcmin"], "subtract": []}
    (tmp_path / "sz.yaml").write_text(
        yaml.safe_dump({"maps": bands(tmp_path, []), "source": source})
    )
    assert command("run", "--config", "sz.yaml")[0] == 0
    summary = json.loads(
        command("inject", "run", "--sources", "10", "--flux", "4", "6", "--json")[1]
    )
    injected = Table.read(tmp_path / "run/injections.fits")
    assert summary["quantity"] == "Y" and injected["recovered"].all()
    assert np.all(np.abs(injected["measured_Y"] - injected["Y"]) < 4 * injected["measured_Y_err"])
    assert command("measure", "run", "run/injections.fits", "--out", "blank.fits")[0] == 0
    blank = Table.read(tmp_path / "blank.fits")
    assert np.all(np.abs(blank["Y"] / blank["Y_err"]) < 4) and np.all(
        blank["Y_err"] < injected["Y"] / 8
    )


def test_several_bands_need_their_frequencies(survey, tmp_path):
    maps = bands(tmp_path, [])
    del maps[1]["frequency"]
    with pytest.raises(InputError, match=r"maps\.1\.frequency"):
        survey({"maps": maps})


def test_bands_may_differ_in_nside_and_frame_and_take_a_tabulated_spectrum(survey, tmp_path):
    truth, maps = SkyCoord([30, 200], [40, -65], unit="deg", frame="galactic"), []
    for nside, frame, coord, ghz, fwhm, peak in (
        (128, "galactic", "G", 40, 1.5, 20),
        (64, "icrs", "C", 20, 3.0, 10),
    ):
        pixels = SkyCoord(
            *hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True), unit="deg", frame=frame
        )
        values = np.random.default_rng(nside).standard_normal(len(pixels))
        values += sum(
            peak * np.exp(-0.5 * (pixels.separation(at).deg / fwhm / SIGMA_PER_FWHM) ** 2)
            for at in truth
        )
        hp.write_map(
            tmp_path / f"{ghz}.fits", values, coord=coord, column_units="Jy/sr", dtype=np.float32
        )
        maps.append(
            {"path": tmp_path / f"{ghz}.fits", "fwhm": f"{fwhm} deg", "frequency": f"{ghz} GHz"}
        )
    (tmp_path / "spectrum.txt").write_text("GHz flux\n10 4\n80 0.5\n")
    table = survey({"maps": maps, "source": {"spectrum": {"path": tmp_path / "spectrum.txt"}}})
    table, flux = table[table["snr"] > 6], 20e3 * 1.1331 * np.radians(1.5) ** 2
    assert len(table) == 2
    np.testing.assert_allclose([table["flux"], table["flux_20"] / 2], flux, rtol=0.1)


@pytest.mark.parametrize("radio_uk", [0.0, 9000.0])
def test_a_bright_compact_cluster_is_not_taken_for_a_point_source(survey, tmp_path, radio_uk):
    field, y0, maps = Field(128), 0.012, []
    y = field.source(5, -8, y0, 2.0 / SIGMA_PER_FWHM)
    # GHz, FWHM in arcmin, and ΔT/T for y = 1.
    for ghz, fwhm, response in ((90, 7.0, -1.597), (150, 4.5, -0.953), (350, 3.0, 2.182)):
        image = gaussian_filter(response * 2.7255e6 * y, fwhm * SIGMA_PER_FWHM)
        image += 100 * field.noise(ghz) + field.source(5, -8, radio_uk * (90 / ghz) ** 2, fwhm)
        path = field.write(tmp_path / f"{ghz}.fits", image, BUNIT="uK_CMB")
        maps.append({"path": path, "fwhm": f"{fwhm} arcmin", "frequency": f"{ghz} GHz"})
    source = {"template": "gaussian", "spectrum": "sz", "radius": ["1 arcmin", "6 arcmin"]}
    table = survey({"maps": maps, "source": source})
    row = field.row_at(table, 5, -8)
    at_its_size = np.interp(2.0, row["sizes"], row["Y_at_size"])
    assert at_its_size == pytest.approx(2 * np.pi * 2.0**2 * y0, rel=0.15 if radio_uk else 0.03)
    assert np.sum(table["snr"] > 6) == 1 and "WARN1" not in table.meta


def test_a_listed_source_may_be_negative(survey, tmp_path):
    maps, place = bands(tmp_path, [(30, 0, [-900, -300, -60])]), FIELD.place(30, 0)
    Table({"ra": [place.ra.deg], "dec": [place.dec.deg]}).write(tmp_path / "negative.csv")
    table = survey({"maps": maps, "source": {"subtract": tmp_path / "negative.csv"}})
    assert table.meta["NDIPS"] == 0 == np.sum(table["snr"] > 5)


@pytest.mark.slow
def test_large_sources_are_fitted_where_the_first_band_is_not_the_sharpest(data, tmp_path):
    """In these patches a fit once reached a size that no source has in the sharper bands."""
    maker = data.parent / "cases/three_bands.py"
    subprocess.run([sys.executable, maker, "make", tmp_path], check=True, capture_output=True)
    request = Request.of(load_config(tmp_path / "settings.yaml", {"source.spectrum": "dust"}))
    plan = request.plan()
    manifest = manifest_of(plan, {str(path): fingerprint(path) for path in request.inputs}, [])
    for index in (7, 23):
        rows = process_patch(plan, manifest, index, {}).result.candidates
        assert len(rows) > 10 and np.isfinite(rows["flux"]).all()
