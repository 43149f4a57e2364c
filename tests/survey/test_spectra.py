"""Sources that each have their own spectrum."""

import json

import numpy as np
import pytest
from astropy.table import Table

from benchmarks.spectra import matched, pulls
from psnakes_dist import InputError, open_run
from psnakes_dist.assess.simulate.band_field import GROUND, simulate_bands
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey
from tests.survey.test_bands import FIELD, FWHM, GHZ, bands
from tests.survey.test_footprints import band as partial_band

NAMES = [f"flux_{ghz:.0f}" for ghz in GHZ]
# East and north in arcmin, and Jy in each band.
SOURCES = {
    "synchrotron": (-50, -50, 900 * (GHZ / 90) ** -0.8),
    "dusty": (50, -50, 20 * (GHZ / 90) ** 3.3),
    "in one band": (-50, 50, np.array([0.0, 14.0, 0.0])),
    "varied": (50, 50, np.array([500.0, 150.0, 420.0])),
    "beside": (54.8, -50, 400 * (GHZ / 90) ** -0.5),
}


# The others give no positive response in those filters, which cancel the sky that the bands share.
SEEN_AS_FLAT, SEEN_AS_DUST = set(SOURCES) - {"in one band"}, {"dusty", "varied"}


@pytest.fixture(scope="module")
def field(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bands")
    truth = simulate_bands(GROUND, folder, 420, 5)
    return (
        folder / "run",
        truth,
        run_survey(Request.of(folder / "config.yaml"), Folder.at(folder / "run"), client),
    )


@pytest.mark.parametrize("spectrum", [None, "flat", "dust"])
def test_each_bands_flux_is_right_under_any_spectrum(survey, tmp_path, spectrum):
    table = survey({"maps": bands(tmp_path, SOURCES.values()), "source": {"spectrum": spectrum}})
    assert np.sum(table["snr"] > 5.5) <= len(SOURCES)
    for name, (east, north, fluxes) in SOURCES.items():
        if name not in {"flat": SEEN_AS_FLAT, "dust": SEEN_AS_DUST}.get(spectrum, SOURCES):
            continue
        row = FIELD.row_at(table, east, north, 1.0)
        measured, errors = (np.array([row[own + end] for own in NAMES]) for end in ("", "_err"))
        assert np.all(np.abs(measured - 1e3 * fluxes) < 3.5 * errors), name
        assert np.sqrt(row["band_covariance"].diagonal()) == pytest.approx(errors)
        assert not row["flags"] & (Flag.EXTENDED | Flag.POOR_FIT), name
        assert spectrum or (row["flux"], row["flux_err"]) == pytest.approx((measured[0], errors[0]))
    for name, index, dusty in [("dusty", 3.3, 1), ("synchrotron", -0.8, 0)][
        : 2 - (spectrum == "dust")
    ]:
        row = FIELD.row_at(table, *SOURCES[name][:2], 1.0)
        assert abs(row["spectral_index"] - index) < 3.5 * row["spectral_index_err"] < 0.3
        assert row["dusty_probability"] == pytest.approx(dusty, abs=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lone_bright_source_has_its_own_sign_whatever_a_filter_makes_of_it(
    survey, tmp_path, sign
):
    """It sets the first estimate of the noise, in which most filters see it as a hollow."""
    table = survey({"maps": bands(tmp_path, [(10, -20, sign * np.array([30, 150, 900]))])})
    assert (np.sum(table["snr"] > 5.5), table.meta["NDIPS"]) == (sign > 0, sign < 0)


def test_the_lobes_of_a_source_that_the_given_filter_cancels_are_no_hollows(survey, tmp_path):
    maps = bands(tmp_path, [(10, -20, [3540, 8117, 8745])], sky=300.0)  # nearly the CMB's spectrum
    assert survey({"maps": maps, "source": {"spectrum": "flat"}}).meta["NDIPS"] == 0


def test_a_galaxys_size_and_colour_are_fitted_together(survey, tmp_path):
    fluxes, maps = 150 * (GHZ / 90) ** 2.5, bands(tmp_path, [], sky=0.0)
    for band, (entry, fwhm) in enumerate(zip(maps, np.hypot(FWHM, 5.0), strict=True)):
        peak = fluxes[band] / 1e6 / (1.1331 * np.radians(fwhm / 60) ** 2)
        image = FIELD.noise(band) + FIELD.source(3, 7, peak, fwhm)
        entry["path"] = FIELD.write(tmp_path / f"galaxy{band}.fits", image, BUNIT="MJy/sr")
    table = survey({"maps": maps})
    row = FIELD.row_at(table, 3, 7)
    assert np.sum(table["snr"] > 5.5) == 1 and row["major"] == pytest.approx(5, rel=0.03)
    for name, flux in zip(NAMES, 1e3 * fluxes, strict=True):
        assert abs(row[name] - flux) < 3 * row[f"{name}_err"] < 0.15 * flux


def test_the_index_and_the_reference_flux_allow_for_bandpasses(survey, tmp_path):
    """In top hats half as wide as their frequency, the mean of ν³ is 1.0625 of the centre's.

    The maps are calibrated on 1/ν, whose mean is 1.0217.
    """
    maps = bands(tmp_path, [(0, 0, 1.0625 / 1.0217 * 300 * (GHZ / 90) ** 3)])
    for entry, ghz in zip(maps, GHZ, strict=True):
        (path := tmp_path / f"{ghz}.txt").write_text(f"{0.75 * ghz} 1\n{1.25 * ghz} 1\n")
        entry["bandpass"] = {"path": path, "response": "intensity"}
    row = FIELD.row_at(survey({"maps": maps, "source": {"reference_frequency": "200 GHz"}}), 0, 0)
    assert row["spectral_index"] == pytest.approx(3, abs=0.02)
    assert row["flux"] == pytest.approx(300e3 * (200 / 90) ** 3, rel=0.01)


def test_bands_of_one_frequency_measure_one_flux(survey, tmp_path):
    maps = []
    for seed in (0, 1):
        image = FIELD.noise(seed) + FIELD.source(0, 0, 30, 4.0)
        path = FIELD.write(tmp_path / f"{seed}.fits", image, BUNIT="mJy/beam")
        maps.append({"path": path, "fwhm": "4 arcmin", "frequency": "150 GHz"})
    row = FIELD.row_at(survey({"maps": maps}), 0, 0)
    assert row["flux_err"] == pytest.approx(row["flux_150_0_err"] / 2**0.5, rel=0.1)
    assert abs(row["flux"] - 30) < 3 * row["flux_err"] and row["spectral_index"] is np.ma.masked


def test_bands_that_cover_different_skies(survey, command, tmp_path):
    maps = [
        partial_band(tmp_path, 90, 4.0, missing=slice(140, None)),
        partial_band(tmp_path, 150, 3.0, missing=slice(60)),
    ]
    table = survey({"maps": maps})
    table = table[table["snr"] > 10]
    assert set(table["bands"]) == {"90", "150", "90+150"} and np.all(table["flux"] > 0)
    assert np.all(table["spectral_index"].mask == (table["bands"] != "90+150"))
    carried = table[table["bands"] == "150"]
    assert np.all(np.abs(carried["flux"] - 40) < 2 * carried["flux_err"])
    assert command("report", tmp_path / "run")[0] == 0
    assert "could not be" not in (tmp_path / "run/report.html").read_text()


def test_an_empty_sky_has_the_columns_and_a_report(survey, command, tmp_path):
    table = survey({"maps": bands(tmp_path, []), "validation": {"threshold": 1e4}})
    assert not len(table) and {"dusty_probability", "band_covariance"} <= set(table.colnames)
    assert command("report", tmp_path / "run")[0] == 0
    assert "could not be" not in (tmp_path / "run/report.html").read_text()


def test_every_format_holds_the_spectra(field, command):
    for name in ("rows.csv", "rows.ecsv", "rows.vot"):
        assert command("cut", field[0], "--where", "dusty_probability>0.9", "--out", name)[0] == 0
    assert 0 < len(Table.read("rows.csv")) == np.sum(field[2]["dusty_probability"] > 0.9)


def test_a_free_spectrum_cannot_be_nulled(survey, tmp_path):
    with pytest.raises(InputError, match="fixed"):
        survey({"maps": bands(tmp_path, []), "source": {"null": "free"}})


def test_both_populations_are_found_and_told_apart(field):
    sources, false = matched(field[2], field[1], GROUND)
    clear = sources[sources["snr"] > 6.5]
    assert min(clear["dusty"].sum(), np.sum(~clear["dusty"])) > 5 and clear["found"].all()
    assert np.all((clear["dusty_probability"] > 0.5) == clear["dusty"])
    assert 0.7 < np.std([pulls(clear, f"flux_{ghz}") for ghz in GROUND.ghz]) < 1.3
    assert not np.any(false & (field[2]["probability"] > 0.99))
    faint = sources[sources["found"] & sources["dusty"] & (sources["snr"] < 6)]
    raw, deboosted = (
        np.std(faint[name] - faint["flux_93"]) for name in ("flux_93_row", "flux_93_deboosted")
    )
    assert deboosted < raw / 2


def test_forced_photometry_has_the_rows_fluxes_and_indices(field):
    rows = field[2][:5]
    forced = open_run(field[0]).measure(rows["ra", "dec"])
    for name in ("flux", "flux_225", "spectral_index"):
        assert np.all(np.abs(forced[name] - rows[name]) < 0.5 * rows[f"{name}_err"])


@pytest.mark.slow
def test_selection_and_inject_agree_for_each_population(field, command):
    summary = json.loads(command("inject", field[0], "--sources", "300", "--json")[1])
    tables, injected = open_run(field[0]).selection(), Table.read(field[0] / "injections.fits")
    assert "dusty" in summary["dusty"]["subject"] and abs(summary["dusty"]["bright"]["bias"]) < 0.05
    for name, key in (("synchrotron", "completeness"), ("dusty", "dusty_completeness")):
        own, curve = injected[injected["population"] == name], tables[key]
        expected = np.interp(np.log(own["flux"]), np.log(curve["flux"]), curve["completeness"])
        assert own["frequency"][0] == curve.meta["FREQ"]
        assert own["recovered"].mean() == pytest.approx(expected.mean(), abs=0.06)
    assert command("report", field[0])[0] == 0
    page = (field[0] / "report.html").read_text()
    assert "<h2>Colours" in page and "for dusty sources" in page and "could not be" not in page
