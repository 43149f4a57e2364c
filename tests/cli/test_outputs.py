"""Every command that writes, in every format, and on a machine that lacks something."""

import errno
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from benchmarks.processes import psnakes
from psnakes_dist.catalogue.reading.sources import read_sources
from tests.fields import Field

SUFFIXES = (".fits", ".ecsv", ".csv", ".vot", ".xml", ".reg")


def rows_in(path):
    if str(path).endswith(".reg"):
        return sum(
            line.startswith(("circle(", "point(")) for line in Path(path).read_text().split("\n")
        )
    return len(read_sources(Path(path)))


def write_field(path):
    field = Field(96)
    image = field.noise() + field.source(-20, 10, 30, 3) + field.source(20, -15, 20, 3)
    return field.write(path, image), field.place(np.array([-20, 20]), np.array([10, -15]))


@pytest.mark.parametrize("source", ["{}", "{template: gnfw, spectrum: flat}"])
@pytest.mark.slow
def test_every_command_in_every_format(command, source):
    _, places = write_field("map.fits")
    lines = [
        f"{name},{at.ra.deg},{at.dec.deg}"
        for name, at in zip(("ω Cen", "=1}"), places, strict=True)
    ]
    Path("mine.csv").write_text("\n".join(["name,ra,dec", "blank,,", *lines]), "utf-8")
    flags = "--fwhm 3arcmin --unit µK_CMB --frequency 150GHz --set output.maps=[residual,snr,noise]"
    flags += " --set output.formats=[fits,ecsv,csv,votable,ds9]"
    assert command("run", "map.fits", *flags.split(), "--set", f"source={source}")[0] == 0
    assert fits.getval("run/residual.fits", "BUNIT") == "uK_CMB"
    count = rows_in("run/catalogue.fits")
    assert count >= 2 and [rows_in(path) for path in Path("run").glob("catalogue.*")] == [count] * 5
    for suffix in SUFFIXES:
        for arguments, expected in {
            "cut run": count,
            "measure run mine.csv": 2,
            "score run mine.csv": 2,
            "score mine.csv run --radius 1arcmin": 2,
            "score mine.csv run --radius 1e-9arcmin": 0,
        }.items():
            assert command(*arguments.split(), "--out", f"out{suffix}", "--overwrite")[0] == 0
            assert rows_in(f"out{suffix}") == expected, (arguments, suffix)
    code, printed, notes = command("score", "run", "mine.csv", "--json")
    assert json.loads(printed)["left_out_for_no_position"] == 1 and "line 2" in notes
    code, _, error = command("cut", "run", "--out", "out.txt")
    assert code == 2 and ".vot" in error


def test_pixel_tables_can_be_scored_into_every_format(command):
    Table({"x": [1.0, 9.0], "y": [2.0, 3.0]}).write("pixels.csv")
    for suffix in SUFFIXES:
        assert (
            command("score", "pixels.csv", "pixels.csv", "--radius", "1", "--out", f"o{suffix}")[0]
            == 0
        )
        assert rows_in(f"o{suffix}") == 2


@pytest.mark.parametrize(
    "arguments",
    [
        "report {}",
        "cut {} --out cut.csv",
        "score {0} {0} --out pairs.fits",
        "simulate HMcL --out sim",
    ],
)
def test_a_full_disk_is_one_line(command, finished_run, monkeypatch, arguments):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    monkeypatch.setattr("psnakes_dist.report.page.render", lambda _: "")
    code, _, error = command(*arguments.format(finished_run).split())
    assert code == 1 and "The disk is full" in error and error.count("\n") == 1


@pytest.mark.parametrize(
    "preset", ["sky --nside 8192", "planck-sz --size 4096", "HMcL --patches 9000"]
)
def test_a_simulation_beyond_memory_is_refused(command, monkeypatch, preset):
    monkeypatch.setattr("psnakes_dist.compute.memory.memory_limit", lambda: 4_000_000_000)
    code, _, error = command("simulate", *preset.split(), "--out", "sim")
    assert code == 2 and f"Lower {preset.split()[1]}" in error and not Path("sim").exists()


@pytest.mark.slow
def test_a_long_tmpdir(tmp_path, monkeypatch):
    (folder := tmp_path / ("t" * 120)).mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    write_field(tmp_path / "map.fits")
    result = psnakes("run", "map.fits", "--fwhm", "3arcmin", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


def test_figures_come_with_their_units_and_their_totals(command, tmp_path):
    (tmp_path / "ours.csv").write_text("ra,dec,flux\n10,0,12490\n50,0,1\n60,0,1\n")
    (tmp_path / "true.csv").write_text("ra,dec,flux\n10,0.05,6245\n")
    scored = " ".join(command("score", "ours.csv", "true.csv", "--radius", "5arcmin")[1].split())
    assert "1 of the 3 rows of the catalogue (33.3%)" in scored and "offset 3.00 arcmin" in scored
    assert "0 missed + 2 without a match = 200.0% of the 1 reference" in scored
    sky = ("--fwhm", "60arcmin", "--noise", "5000 uK arcmin", "--frequency", "143GHz")
    figures, words = (
        json.loads(command("forecast", *sky, "--json")[1]),
        command("forecast", *sky)[1],
    )
    assert len(words.splitlines()) == len(figures) and "_" not in words
    assert f"{figures['flux_reach_mJy']:,.0f} mJy" in words


def test_too_many_zones_are_told_in_our_words(command):
    zones = f"zones=[{'{latitude: [1deg, 2deg]},' * 201}]"
    code, _, error = command("run", "sky.fits", "--set", zones)
    assert code == 2 and "201 entries. Give at most 200" in error and "labels" in error
