import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.table import Table

import psnakes_dist
from benchmarks.processes import row_bytes
from psnakes_dist import InputError, RunError
from psnakes_dist.compute import liveness
from psnakes_dist.compute.liveness import state_of, this_process
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.store import Store
from psnakes_dist.survey.jobs.control import claim
from psnakes_dist.survey.jobs.status import read_status
from psnakes_dist.survey.work import Work, check_worker


@pytest.fixture
def run(finished_run, tmp_path):
    return Path(shutil.copytree(finished_run, tmp_path / "run"))


def test_a_resume_redoes_only_what_is_missing_or_damaged(
    survey, sky_config, finished_run, run, searched
):
    store = run / "store.zarr"
    (store / "summaries/c.1.0").unlink()
    (store / "patches/c.2.0.0.0.0").unlink()
    (store / "summaries/c.3.0").write_bytes(b"")
    shutil.copy(store / "candidates/c.9.0.0", store / "candidates/c.4.0.0")
    content = bytearray((store / "patches/c.5.0.0.0.0").read_bytes())
    content[1000] ^= 1  # in the first patch of that shard
    (store / "patches/c.5.0.0.0.0").write_bytes(content)
    (store / "patches/c.6.0.0.0.0").write_bytes(b"damaged")
    survey(sky_config)
    shards = Store.open(Folder.at(run)).shards
    assert len(shards[0]) > 1
    assert sorted(searched) == [*range(shards[1].start, shards[5].start + 1), *shards[6]]
    for path in (finished_run / "store.zarr").glob("*/c.*"):
        assert (store / path.parent.name / path.name).read_bytes() == path.read_bytes()
    assert row_bytes(run) == row_bytes(finished_run)


def test_the_written_settings_resume_their_own_run(survey, run, searched):
    survey(run / "config.yaml")
    assert searched == []


def test_a_failed_patch_is_reported_and_tried_again(
    command, sky_config, finished_run, searched, tmp_path
):
    searched.failing = {7}
    code, _, error = command("run", "--config", sky_config)
    meta, status = (
        Table.read(tmp_path / "run/catalogue.fits").meta,
        json.loads(command("status", "run", "--json")[1]),
    )
    assert code == 3 and "ArithmeticError: on purpose" in error
    assert meta["MISSING"].startswith("patch 7:") and meta["AREA"] + meta[
        "MISSAREA"
    ] == pytest.approx(41253, abs=1)
    assert (status["state"], status["failed"], status["done"]) == ("done", 1, status["patches"] - 1)
    assert "on purpose" in (tmp_path / "run/report.html").read_text()
    searched.failing = set()
    searched.clear()
    assert command("run", "--config", sky_config)[0] == 0
    assert searched == [7] and row_bytes(tmp_path / "run") == row_bytes(finished_run)


def test_other_settings_or_another_input_are_refused(
    command, sky, sky_config, run, finished_run, tmp_path
):
    code, _, error = command("run", "--config", sky_config, "--fwhm", "81arcmin")
    assert code == 2 and "maps.0.fwhm was 80" in error
    sky.write(tmp_path / "other.fits", sky.values() + 1e-3)
    code, _, error = command("run", "other.fits", "--config", sky_config)
    assert code == 2 and "another input" in error
    assert row_bytes(run) == row_bytes(finished_run)
    shutil.copy(sky_config.parent / "sky.fits", tmp_path / "moved.fits")
    assert (
        command("run", "moved.fits", "--config", sky_config, "--set", "output.formats=csv")[0] == 0
    )


@pytest.mark.slow
def test_overwrite_removes_only_what_we_wrote(command, sky_config, run):
    command("run", "--config", sky_config, "--set", "output.formats=ecsv")
    (run / "catalogue.csv").write_text("mine")
    assert command("run", "--config", sky_config, "--set", "seed=1", "--overwrite")[0] == 0
    assert sorted(path.name for path in run.glob("catalogue.*")) == [
        "catalogue.csv",
        "catalogue.fits",
    ]
    code, _, error = command(
        "run", "--config", sky_config, "--set", "output.formats=csv", "--overwrite"
    )
    assert (
        code == 2
        and "not written by psnakes" in error
        and (run / "catalogue.csv").read_text() == "mine"
    )


def test_a_live_job_blocks_and_a_dead_one_does_not(survey, sky_config, run):
    folder = Folder.at(run)
    job = claim(folder)
    with pytest.raises(InputError, match="Another run"):
        survey(sky_config, overwrite=True)
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    job.write("", process=this_process() | {"pid": dead.pid})
    assert read_status(folder).state == "interrupted"
    assert len(survey(sky_config)) > 0 and not job.may_work()


def test_a_job_on_another_machine_lives_while_it_beats(run, monkeypatch):
    job = claim(Folder.at(run))
    job.write("", process={"machine": "elsewhere", "pid": 1, "born": 0})
    assert state_of(job) == "running"
    monkeypatch.setattr(liveness, "SILENCE", 0.0)
    assert state_of(job) == "interrupted"


def test_a_full_disk_stops_the_run_and_it_resumes(
    survey, sky_config, finished_run, tmp_path, monkeypatch
):
    write = Path.write_bytes

    def filling_up(path, content):
        if len(list(tmp_path.glob("run/store.zarr/summaries/c.*"))) >= 4:
            write(path, content[: len(content) // 2])
            raise OSError(errno.ENOSPC, "No space left on device", str(path))
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling_up)
        with pytest.raises(RunError, match=r"is full.*resume"):
            survey(sky_config)
        assert not (tmp_path / "run/catalogue.fits").exists()
    survey(sky_config)
    assert row_bytes(tmp_path / "run") == row_bytes(finished_run)


def test_too_little_disk_is_refused_before_starting(survey, sky_config, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "free_bytes", lambda _: 1e6)
    with pytest.raises(InputError, match="1 MB free"):
        survey(sky_config)
    assert not (tmp_path / "run").exists()


def test_the_callers_client_stays_open(client, sky_config, run):
    assert len(psnakes_dist.run(sky_config, out=run, client=client)) > 100
    assert client.submit(abs, -1).result() == 1


def test_a_worker_is_checked_before_it_works(sky_config, finished_run, tmp_path):
    from dataclasses import replace

    from psnakes_dist.survey.jobs.reopening import reopen

    store = Store.open(Folder.at(finished_run))
    run = reopen(store)
    work = Work(run.plan, store, jobs.Job(Folder.at(tmp_path), 1), run.inputs)
    assert "cannot see the run folder" in check_worker(work)
    assert "not 0.0.0" in check_worker(replace(work, version="0.0.0"))
    assert "not 0." in check_worker(replace(work, detector=0))
    store.manifest.inputs[str(sky_config.parent / "sky.fits")]["size"] += 1
    assert "sees another file" in check_worker(work)
    store.manifest.inputs.clear()
    store.manifest.inputs[str(tmp_path / "absent.fits")] = {"size": 1, "sha256": ""}
    assert "cannot see the input" in check_worker(work)
