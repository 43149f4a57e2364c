import numpy as np
import pytest
from astropy.io import fits

from psnakes_dist import InputError
from psnakes_dist.plan.epochs.epoch import opened
from psnakes_dist.sky.geometry.frames import to_vectors
from tests.fields import Field

FIELD, NOON = Field(60), 60371.5  # 2 March 2024


def time_of(tmp_path, cards, time=None):
    path = FIELD.write(tmp_path / "map.fits", FIELD.noise(), **cards)
    entry = {"path": path, "fwhm": "3 arcmin"} | ({} if time is None else {"time": time})
    return opened(entry)[1].at(to_vectors(*np.radians([[40.0], [50.0]])))[0]


@pytest.mark.parametrize(
    "cards",
    [
        {"MJD-OBS": NOON, "DATE-OBS": "2020-01-01"},
        {"MJD-OBS": str(NOON)},
        {"DATE-OBS": "2024-03-02T12:00:00.0"},
        {"DATE-OBS": "2024-03-02 12:00:00Z"},
        {"DATE-OBS": "2024-03-02", "TIME-OBS": "12:00:00"},
    ],
)
def test_a_header_gives_the_time(tmp_path, cards):
    assert time_of(tmp_path, cards) == NOON


@pytest.mark.parametrize(
    ("value", "step", "unit"),
    [
        (NOON, 1e-4, ""),
        (NOON, 1e-4, "d"),
        (NOON + 2_400_000.5, 1e-4, ""),
        (1_709_380_800, 10, "s"),
        (43_200, 10, "s"),
        (43_200, 10, ""),
        (12, 0.001, "hours"),
    ],
)
def test_a_map_gives_each_place_its_own(tmp_path, value, step, unit):
    header = FIELD.wcs.to_header()
    header["BUNIT"] = unit
    fits.writeto(tmp_path / "time.fits", value + step * (np.indices((60, 60))[1] - 30.0), header)
    found = time_of(tmp_path, {"MJD-OBS": NOON - 0.5}, str(tmp_path / "time.fits"))
    assert found == pytest.approx(NOON, abs=3e-4)


def test_a_time_that_cannot_be_told_is_refused(tmp_path):
    with pytest.raises(InputError, match="nor a DATE-OBS like"):
        time_of(tmp_path, {"DATE-OBS": "02/03/24"})
    since = FIELD.write(tmp_path / "time.fits", np.indices((60, 60))[1], BUNIT="s")
    with pytest.raises(InputError, match="counts from the epoch's start"):
        time_of(tmp_path, {}, since)
