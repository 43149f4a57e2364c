"""A run folder says only what is so: of its inputs, its cut and its area."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks.processes import row_bytes
from psnakes_dist import InputError
from psnakes_dist.io.fits_file import from_header_text
from psnakes_dist.sky.maps.wcs_image import WcsImage
from psnakes_dist.survey.patch import pipeline
from tests.fields import Field

FIELD = Field(128)
PLACES = [(-40, -40), (-35, 38), (42, -30), (30, 40), (0, 5), (20, -8)]
PEAKS = [30, 20, 12, 8, 3.2, 3.0]
SOURCES = sum(FIELD.source(*place, peak, 3) for place, peak in zip(PLACES, PEAKS, strict=True))
RUN = ("run", "map.fits", "--fwhm", "3arcmin")
SQUARE_DEGREES = (128 / 60) ** 2


def write(path, seed=0, scale=1.0):
    return FIELD.write(path, scale * (SOURCES + FIELD.noise(seed)), BUNIT="mJy/beam")


def overwrite_in_place(path, content):
    """As `cp -p` does: the inode, the size and the date stay."""
    status = path.stat()
    with path.open("r+b") as stream:
        stream.write(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def files(folder="run"):
    return {path.name for path in Path(folder).iterdir()} - {"store.zarr", "config.yaml"}


@pytest.fixture
def settings(tmp_path):
    entry = {"path": write(tmp_path / "map.fits"), "fwhm": "3 arcmin"}
    return {"maps": [entry], "tiling": {"patch_size": 96}}


@pytest.mark.parametrize("put_back_at_once", [False, True])
def test_no_patch_is_stored_from_other_bytes(
    survey, settings, tmp_path, monkeypatch, put_back_at_once
):
    survey(settings, "whole")
    path, cut, calls = tmp_path / "map.fits", pipeline.cut_patch, []
    own, other = path.read_bytes(), Path(write(tmp_path / "other.fits", 1, 3.0)).read_bytes()

    def cut_while_replaced(site, observation):
        calls.append(index := site.number)
        if index != 2 or calls.count(2) > 1:
            return cut(site, observation)
        overwrite_in_place(path, other)
        patch = cut(site, observation)
        overwrite_in_place(path, own if put_back_at_once else other)
        return patch

    monkeypatch.setattr(pipeline, "cut_patch", cut_while_replaced)
    monkeypatch.setattr("psnakes_dist.store.shards.FEWEST_SHARDS", 1)
    if not put_back_at_once:
        with pytest.raises(InputError, match=r"map\.fits was changed"):
            survey(settings)
        assert not (tmp_path / "run/catalogue.fits").exists()
        overwrite_in_place(path, own)
    survey(settings)
    assert calls.count(2) == 2 and row_bytes(tmp_path / "run") == row_bytes(tmp_path / "whole")


@pytest.mark.slow
def test_every_output_is_of_the_present_cut_or_gone(command, tmp_path):
    write(tmp_path / "map.fits")
    everything = ("--set", "output={formats: [csv, ds9], maps: [snr, residual]}")
    assert command(*RUN, *everything)[0] == command("inject", "run", "--sources", "10")[0] == 0
    assert command("cut", "run", "--out", "run/catalogue.vot")[0] == 0
    before, rows = files(), len(Table.read("run/catalogue.fits"))
    assert "injections.fits" in before and "Removed" not in command(*RUN)[1] and files() == before

    Path("run/mine.csv").write_text("mine")
    printed = command(
        "cut", "run", "--threshold", "1e20", "--out", "run/catalogue.csv", "--overwrite"
    )[1]
    assert files() == before - {"injections.fits", "residual.fits"} | {"mine.csv"}
    assert (
        "injections.fits, residual.fits" in printed
        and not Path("run/store.zarr/injection").exists()
    )
    assert command("cut", "run", "--out", "same.fits")[0] == 0
    for name in ("run/catalogue.fits", "run/catalogue.csv", "run/catalogue.vot", "same.fits"):
        assert len(Table.read(name)) == 4 < rows
    assert Path("run/catalogue.reg").read_text().count("circle") == 4

    printed = command(*RUN, "--set", "output={purity: 0.9, prefix: ACT-S}")[1]
    assert (
        files() == {"catalogue.fits", "report.html", "beam.fits", "footprint.moc.fits", "mine.csv"}
        and "catalogue.csv" in printed
    )
    table = Table.read("run/catalogue.fits")
    assert table.meta["PURITY"] == 0.9 and table["name"][0].startswith("ACT-S J02")


def test_outputs_of_a_run_with_failed_patches_go_when_it_is_completed(
    survey, settings, searched, tmp_path
):
    searched.failing = {0, 1}
    partial = survey(settings | {"output": {"formats": "csv"}})
    searched.failing = ()
    assert len(survey(settings)) > len(partial) and files(tmp_path / "run") == {
        "catalogue.fits",
        "beam.fits",
        "footprint.moc.fits",
    }


def test_cut_says_when_it_has_reached_the_floor(command, finished_run):
    for cut, reached in (
        ("--threshold=1e-9", True),
        ("--purity=0.1", True),
        ("--threshold=0.7", False),
        ("--purity=0.99", False),
    ):
        printed = command("cut", finished_run, cut, "--out", "cut.csv", "--overwrite")[1]
        assert ("floor of the stored candidates" in printed) == reached, cut


def test_inputs_that_have_moved(command, survey, tmp_path):
    (tmp_path / "old/maps").mkdir(parents=True)
    entry = {"path": write(tmp_path / "old/maps/map.fits"), "fwhm": "3 arcmin"}
    entry["mask"] = FIELD.write(tmp_path / "old/maps/mask.fits", np.ones((128, 128)))
    table = survey({"maps": [entry]}, "old/runs/one")
    shutil.move("old", "new")
    measure = ("measure", "new/runs/one", "new/runs/one", "--out", "forced.fits", "--overwrite")
    code, _, notes = command(*measure)
    assert code == 0 and "is read from" in notes
    assert Table.read("forced.fits")["flux"][0] == pytest.approx(table["flux"][0], rel=0.01)

    Path("far/away").mkdir(parents=True)
    shutil.move("new/maps/map.fits", "far/away/renamed.fits")
    write("new/maps/map.fits", seed=1)
    code, _, error = command(*measure)
    assert code == 2 and "--inputs" in error
    inject = ("inject", "new/runs/one", "--sources", "10", "--flux", "20mJy", "30mJy")
    assert command(*inject, "--inputs", "far/away")[0] == 0
    assert Table.read("new/runs/one/injections.fits")["recovered"].all()


@pytest.mark.parametrize(
    ("source", "expected"),
    [({}, [1, 0, 3 / 16, 13 / 16]), ({"null": "dust"}, [1, 3 / 8, 5 / 32, 15 / 32])],
    ids=["one band serves", "both are needed"],
)
def test_the_area_with_data_is_accounted_for(survey, tmp_path, source, expected):
    images, mask = [SOURCES + FIELD.noise(seed) for seed in (0, 1)], np.ones((128, 128))
    images[0][:, :16], images[1][:, -32:], mask[:32] = np.nan, 0, 0
    maps = [
        {
            "path": FIELD.write(tmp_path / f"{ghz}.fits", image, BUNIT="mJy/beam"),
            "frequency": f"{ghz} GHz",
            "fwhm": "3 arcmin",
        }
        for ghz, image in zip((90, 150), images, strict=True)
    ]
    maps[1]["mask"] = FIELD.write(tmp_path / "mask.fits", mask)
    meta = survey({"maps": maps, "source": source}).meta
    shares = [meta[key] / SQUARE_DEGREES for key in ("DATAAREA", "BANDAREA", "MASKAREA", "AREA")]
    assert shares == pytest.approx(expected, abs=0.02)
    assert "masked" in meta["REMARK1"] and "WARN1" not in meta
    assert ("covered by too few of the bands" in meta["REMARK1"]) == bool(source)


def test_sky_that_a_fault_drops_is_noticed(survey, settings, monkeypatch):
    pixels_in = WcsImage.pixels_in

    def half_of_them(self, plane, half_width):
        pixels = pixels_in(self, plane, half_width)
        return type(pixels)(*(array[pixels.place % 128 < 64] for array in pixels))

    monkeypatch.setattr(WcsImage, "pixels_in", half_of_them)
    meta = survey(settings).meta
    assert meta["EDGEAREA"] == pytest.approx(SQUARE_DEGREES / 2, rel=0.05)
    assert "of the usable area was not searched" in meta["WARN1"]


def test_an_apostrophe_leaves_the_settings_card_valid(survey, tmp_path):
    path = write(tmp_path / (name := "Hubble's é'.fits"))
    meta = survey({"maps": [{"path": path, "fwhm": "3 arcmin"}]}).meta
    assert from_header_text(meta["INPUT1"]) == name
    card = fits.getheader(tmp_path / "run/catalogue.fits", 1)["SETTINGS"]
    assert json.loads(card)["maps"][0]["path"] == name
