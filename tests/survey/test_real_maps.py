import numpy as np
import pytest

from benchmarks import real_skies
from psnakes_dist.catalogue.flags import Flag


@pytest.mark.slow
def test_wmap_k(survey, data):
    table = survey({"maps": real_skies.wmap_maps(data, ["K"])})
    found = real_skies.wmap_figures(data, table)
    assert found["above_2_jy"] >= 68 and found["above_1_jy"] >= 190
    assert 0.90 <= found["flux_ratio"] <= 1.05
    assert found["listed_above_5"] >= 0.75
    rough = table["flags"] & Flag.NON_GAUSSIAN > 0
    assert (
        rough[abs(table["glat"]) < 3].mean() > 0.8 and rough[abs(table["glat"]) > 30].mean() < 0.1
    )
    assert "It is galactic" in table.meta["NOTE1"]


def test_parkes_needs_no_flag(survey, data):
    for offset, ratio in real_skies.parkes_figures(
        survey({"maps": [data / "1904-66_SIN.fits"]})
    ).values():
        assert offset < 3 and ratio == pytest.approx(1, abs=0.25)


def test_the_act_cluster(survey, data, tmp_path):
    assert real_skies.act_offset(survey(real_skies.act_settings(data, tmp_path))) < 1.5


@pytest.mark.parametrize(
    ("name", "fwhm", "code", "words"),
    [
        ("wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits", "13arcmin", 0, "no unit"),
        ("hpx_cmap_explicit.fits", "2deg", 2, "too small to search"),
        ("Bl_T_R3.01_fullsky_143x143.fits", "2deg", 2, "holds no map"),
        ("act_90_data.npy", "2arcmin", 2, "not a FITS file"),
    ],
)
def test_other_files_run_or_say_why_not(command, data, name, fwhm, code, words):
    result = command("run", data / name, "--fwhm", fwhm)
    assert result[0] == code and words in result[1] + result[2]


def test_real_interferometer_images(survey, data):
    ratios = real_skies.lofar_ratios(data, survey({"maps": [data / "lofar_144MHz_cutout.fits"]}))
    assert len(ratios) == 4 and np.median(ratios) == pytest.approx(1, abs=0.15)
    table = survey({"maps": [{"path": data / "pybdsf_field_I.fits", "unit": "Jy/beam"}]}, "other")
    ratios = real_skies.pybdsf_ratios(data, table)
    assert len(ratios) >= 30 and np.median(ratios) == pytest.approx(1, abs=0.1)
