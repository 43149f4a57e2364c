"""Run folders that releases wrote open whole, and never come to mix two detectors."""

import json
import sys
import tarfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import psnakes_dist
from benchmarks.processes import patches_done, row_bytes
from psnakes_dist import version
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.work import Work

ARCHIVES = sorted(Path(__file__).parent.glob("format-*/*.tar.gz"))
FINISHED = [path for path in ARCHIVES if path.name != "interrupted.tar.gz"]
UNFINISHED = [path for path in ARCHIVES if path not in FINISHED]
FIRST = Path(__file__).parent / "format-1"


def named(path):
    return f"{path.parent.name}-{path.name.partition('.')[0]}"


@pytest.fixture
def unpack(tmp_path):
    """Lays out a run beside its inputs, which have moved. Returns the command that resumes it."""

    def unpacked(archive):
        with tarfile.open(archive) as files:
            files.extractall(tmp_path, filter="data")
        if (tmp_path / "settings.yaml").exists():
            return "run", "--config", "settings.yaml"
        return "run", "field.fits", "--set", "tiling.patch_size=96"

    return unpacked


@pytest.fixture
def newer(monkeypatch):
    """Makes this detector one that no stored run has."""
    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith("psnakes_dist.") and "DETECTOR" in vars(
            module
        ):
            monkeypatch.setattr(module, "DETECTOR", 99)
    monkeypatch.setattr("psnakes_dist.survey.runner.Work", partial(Work, detector=99))


def assert_same_rows(path, stored):
    table = Table.read(path)
    assert list(table["name"]) == list(stored["name"]) and len(table) >= 2
    for name in stored.colnames[1:]:
        if stored[name].dtype.kind in "SU":
            assert table[name].tolist() == stored[name].tolist()
            continue
        np.testing.assert_allclose(table[name].data, stored[name].data, rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize("archive", FINISHED, ids=named)
@pytest.mark.slow
def test_a_finished_run_keeps_its_rows(command, unpack, newer, searched, tmp_path, archive):
    resume, stored = unpack(archive), Table.read(tmp_path / "run/catalogue.fits")
    assert json.loads(command("status", "run", "--json")[1])["state"] == "done"
    for arguments in (("report", "run"), ("cut", "run", "--out", "again.fits"), resume, resume):
        code, *printed = command(*arguments)
        assert code == 0 and "--overwrite` would search it anew" in "".join(printed)
    page = (tmp_path / "run/report.html").read_text()
    assert "could not be" not in page and "an older detector" in page
    assert ("no stored pictures" in page) == (archive.parent.name < "format-4")
    assert searched == []
    assert_same_rows(tmp_path / "again.fits", stored)
    assert_same_rows(tmp_path / "run/catalogue.fits", stored)
    assert Table.read(tmp_path / "again.fits").meta["DETECTOR"] == stored.meta.get("DETECTOR", 1)

    code, *printed = command(*resume, "--overwrite")
    assert code == 0 and "detector" not in "".join(printed) and searched
    assert Table.read(tmp_path / "run/catalogue.fits").meta["DETECTOR"] == 99


@pytest.mark.parametrize("archive", UNFINISHED, ids=named)
def test_an_interrupted_run_is_searched_again(command, unpack, newer, searched, tmp_path, archive):
    resume = unpack(archive)
    status = json.loads(command("status", "run", "--json")[1])
    assert status["state"] == "interrupted" and 0 < status["done"] < status["patches"] == 4
    code, printed, _ = command(*resume)
    assert code == 0 and "all its patches are searched again" in printed
    assert sorted(searched) == [0, 1, 2, 3]
    assert command(*resume, "--out", "new")[0] == 0
    assert row_bytes(tmp_path / "run") == row_bytes(tmp_path / "new")


def test_a_finished_run_that_has_lost_a_patch_is_searched_again(
    command, unpack, newer, searched, tmp_path
):
    resume = unpack(FIRST / "points.tar.gz")
    (tmp_path / "run/store.zarr/candidates/c.1.0.0").write_bytes(b"damaged")
    assert command(*resume)[0] == 0 and sorted(searched) == [0, 1, 2, 3]


def test_maps_of_another_detector_are_not_added(command, unpack, newer, tmp_path):
    resume, rows = unpack(FIRST / "points.tar.gz"), row_bytes(tmp_path / "run")
    code, _, error = command(*resume, "--set", "output.maps=snr")
    assert code == 2 and "--overwrite" in error and row_bytes(tmp_path / "run") == rows
    assert command(*resume, "--set", "output={maps: residual, formats: csv}")[0] == 0
    assert patches_done(tmp_path / "run") == 4 and (tmp_path / "run/residual.fits").exists()


@pytest.mark.slow
def test_measure_and_inject_say_that_their_detector_is_newer(command, unpack, newer, tmp_path):
    assert command(*unpack(FIRST / "points.tar.gz"))[0] == 0
    code, _, error = command("measure", "run", "run", "--out", "forced.fits")
    assert code == 0 and "a newer detector (version 99) than the run did (version 1)" in error
    forced, stored = (Table.read(tmp_path / name) for name in ("forced.fits", "run/catalogue.fits"))
    assert np.all(np.abs(forced["flux"] - stored["flux"]) < stored["flux_err"])
    code, printed, error = command("inject", "run", "--sources", "10", "--json")
    assert code == 0 and "a newer detector" in error and json.loads(printed)["bins"]


def test_python_warns_that_the_rows_are_kept(client, unpack, newer, tmp_path):
    unpack(FIRST / "sz.tar.gz")
    with pytest.warns(UserWarning, match="keeps its rows"):
        psnakes_dist.run(tmp_path / "settings.yaml", tmp_path / "run", client)


def test_a_run_of_this_detector_gets_no_note(command, finished_run):
    assert command("cut", finished_run, "--out", "again.fits")[::2] == (0, "")
    assert Store.open(Folder.at(finished_run)).manifest.detector == version.DETECTOR


def test_a_run_whose_header_was_read_otherwise_keeps_its_rows(command, unpack, searched, tmp_path):
    resume, stored = unpack(FIRST / "points.tar.gz"), Table.read(tmp_path / "run/catalogue.fits")
    folder = Folder.at(tmp_path / "run")
    record = folder.read_record()
    record["settings"]["maps"][0]["frequency"] = "1.43e-07 GHz"
    folder.write_record("", record)
    for _ in range(2):
        code, printed, _ = command(*resume)
        assert code == 0 and "would correct maps.0.frequency" in printed and searched == []
    assert_same_rows(tmp_path / "run/catalogue.fits", stored)
    assert command(*resume, "--frequency", "143GHz")[0] == 2


def test_a_run_of_several_bands_keeps_its_flat_spectrum(command, unpack, searched, tmp_path):
    resume = unpack(FIRST.with_name("format-4") / "bands.tar.gz")
    stored = Table.read(tmp_path / "run/catalogue.fits")
    code, printed, _ = command(*resume)
    assert code == 0 and "would change source.spectrum" in printed and searched == []
    assert_same_rows(tmp_path / "run/catalogue.fits", stored)
    assert command(*resume, "--set", "source.spectrum=free")[0] == 2


@pytest.mark.parametrize("archive", FINISHED, ids=named)
def test_a_finished_run_has_a_selection_function(command, unpack, tmp_path, archive):
    unpack(archive)
    assert command("selection", "run", "--out", "selection.fits")[0] == 0
    completeness = Table.read(tmp_path / "selection.fits", "COMPLETENESS")["completeness"]
    # These fields are so small that an eighth of one lies too near its edge for a cluster.
    assert completeness[0] < 0.05 and completeness[-1] > 0.85
