"""Real clients, schedulers and workers."""

import os
import signal
import subprocess
from contextlib import nullcontext

import numpy as np
import psutil
import pytest

from benchmarks.kills import VICTIMS, kill_and_resume
from benchmarks.processes import (
    PSNAKES,
    patches_done,
    psnakes,
    row_bytes,
    scheduler,
    slowly,
    started,
    wait_until,
    worker,
)
from tests.compute.helpers import status


@pytest.mark.slow
def test_one_worker_gives_the_rows_of_threads(sky_config, finished_run, tmp_path):
    result = psnakes("run", "--config", sky_config, "--out", tmp_path, "--workers", "1")
    assert (result.returncode, result.stderr) == (0, "")
    assert "\x1b" not in result.stdout and "Patches: " in result.stdout
    assert row_bytes(tmp_path) == row_bytes(finished_run)


@pytest.mark.slow
def test_ctrl_c_leaves_nothing_behind_and_nothing_listens(sky_config, finished_run, tmp_path):
    command = ["run", "--config", sky_config, "--out", tmp_path, "--workers", "2"]
    with started([*PSNAKES, *command], stderr=subprocess.PIPE) as client:
        wait_until(lambda: patches_done(tmp_path) > 0)
        family = [psutil.Process(client.pid), *psutil.Process(client.pid).children(recursive=True)]
        hosts = {
            c.laddr.ip
            for process in family
            for c in process.net_connections()
            if c.status == "LISTEN"
        }
        os.killpg(client.pid, signal.SIGINT)
        error = client.communicate(timeout=30)[1]
        wait_until(lambda: not any(p.is_running() and p.status() != "zombie" for p in family), 15)
    assert len(family) >= 4 and not hosts
    assert client.returncode == 1 and "resume" in error and "Traceback" not in error
    assert status(tmp_path)["state"] == "interrupted"
    assert psnakes(*command).returncode == 0
    assert row_bytes(tmp_path) == row_bytes(finished_run)


@pytest.mark.slow
@pytest.mark.parametrize("victim", VICTIMS)
def test_a_resume_after_kill_9(sky_config, finished_run, tmp_path, victim):
    rng = np.random.default_rng(VICTIMS.index(victim))
    assert not kill_and_resume(
        sky_config, tmp_path / "run", victim, patches_done(finished_run), rng
    )[1]
    assert row_bytes(tmp_path / "run") == row_bytes(finished_run)


@pytest.mark.slow
def test_detached_jobs_share_a_cluster_outlive_a_worker_and_can_be_cancelled(
    sky_config, finished_run, tmp_path
):
    (tmp_path / "slowly.py").write_text(slowly(0.05))
    first, second, preload = (
        tmp_path / "first",
        tmp_path / "second",
        ("--preload", tmp_path / "slowly.py"),
    )
    with scheduler(tmp_path) as (process, address):

        def submit(run, *more):
            return psnakes(
                "submit", "--config", sky_config, "--out", run, "--cluster", address, *more
            )

        result = submit(first, "--set", "cluster.timeout=1s")
        assert result.returncode == 1 and "No worker arrived" in result.stderr
        with worker(address, *preload) as doomed:
            assert submit(first).returncode == 0
            wait_until(lambda: patches_done(first) > 2)
            doomed.kill()
        wait_until(lambda: status(first)["waiting"] == "a worker")
        assert (status(first)["state"], status(first)["seconds_left"]) == ("running", None)
        assert "Another run" in submit(first).stderr
        with worker(address, *preload):
            assert submit(second).returncode == 0
            wait_until(lambda: patches_done(second) > 0)
            assert psnakes("cancel", second).returncode == 0
            at_cancel = patches_done(second)
            assert psnakes("status", first, "--watch").returncode == 0
            assert status(second)["state"] == "cancelled"
            assert patches_done(second) <= at_cancel + 1 < patches_done(first)
            assert not (second / "catalogue.fits").exists()
            assert submit(second).returncode == 0
            process.kill()
            assert status(second)["state"] == "interrupted"
    assert row_bytes(first) == row_bytes(finished_run)
    assert (first / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("place", ["worker", "scheduler"])
@pytest.mark.parametrize(
    ("preload", "cause"),
    [
        ("import sys; sys.modules['psnakes_dist'] = None", "cannot load"),
        ("import psnakes_dist.version as v; v.VERSION = '0.0.1'", "has psnakes 0.0.1"),
    ],
)
def test_another_psnakes_is_refused(command, sky_config, tmp_path, place, preload, cause):
    (tmp_path / "other.py").write_text(preload)
    other = {place: ["--preload", tmp_path / "other.py"]}
    with (
        scheduler(tmp_path, *other.get("scheduler", ())) as (_, address),
        worker(address, *other["worker"]) if place == "worker" else nullcontext(),
    ):
        code, _, error = command("run", "--config", sky_config, "--cluster", address)
    assert code == 2 and f"The {place}" in error and cause in error
