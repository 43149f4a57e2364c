"""Workers that are paused, missing, or killed by their patches."""

import errno
import json
import shutil
import time
from contextlib import nullcontext

import pytest
from distributed import Client, LocalCluster, Status

from benchmarks.processes import DASK, LOOPBACK, row_bytes, scheduler, started, wait_until
from psnakes_dist import RunError
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.plan.compute import Compute
from psnakes_dist.store import jobs
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey import tasks
from psnakes_dist.survey.jobs.status import read_status
from tests.compute.helpers import fatal


@pytest.fixture
def cluster():
    """Two workers in this process, which pause only when a test says so."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            memory_limit=0,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as own,
        Client(own, set_as_default=False) as client,
    ):
        yield client


def pause(dask_worker):
    dask_worker.status = Status.paused


def test_the_tasks_of_a_paused_worker_go_to_the_others(cluster):
    first, deadline = min(cluster.nthreads()), time.monotonic() + 30

    def task(_, number):
        time.sleep(0.3)
        return number

    def tick(_):
        cluster.run(pause, workers=[first])
        assert time.monotonic() < deadline

    with executor_for(Compute(), cluster, 1) as executor:
        pieces = [(number,) for number in range(8)]
        assert executor.compute(FanOut(task, 0, pieces, lambda _, done: sum(done)), tick) == 28
    wait_until(lambda: not any("psnakes" in name for name in cluster.cluster.scheduler.plugins), 10)


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["run", "submit"])
def test_paused_workers_are_named_and_time_out(command, cluster, sky_config, monkeypatch, verb):
    address, folder = cluster.scheduler.address, Folder.at("run")
    monkeypatch.setattr("psnakes_dist.survey.tasks._search", lambda *_: cluster.run(pause) and "x")
    code, printed, error = command(
        verb, "--config", sky_config, "--cluster", address, "--set", "cluster.timeout=6s"
    )
    if verb == "submit":
        wait_until(lambda: read_status(folder).waiting, 10)
        assert read_status(folder).seconds_left is None
        code, printed, _ = command("status", "run", "--watch")
        error = printed
    assert code == 1 and "aiting for memory" in printed and "paused for memory for 6 s" in error


@pytest.mark.parametrize("place", ["task", "tick"])
def test_a_disks_error_is_not_a_lost_scheduler(client, place):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    piece = FanOut(fail if place == "task" else lambda _: time.sleep(1), 0, [()], max)
    with executor_for(Compute(), client, 1) as executor, pytest.raises(Exception) as caught:
        executor.compute(piece, fail if place == "tick" else str)
    assert "Input/output" in str(caught.value) and "scheduler" not in str(caught.value)


@pytest.mark.slow
def test_patches_that_kill_their_worker_fail_alone(command, sky_config, finished_run, tmp_path):
    """Two in one task, with a second thread beside them, in a detached job."""
    (tmp_path / "fatal.py").write_text(fatal(9, 10))
    options = ["--nthreads", "2", "--preload", tmp_path / "fatal.py", *LOOPBACK]
    with scheduler(tmp_path) as (_, address), started([*DASK, "worker", address, *options]):
        assert command("submit", "--config", sky_config, "--cluster", address)[0] == 0
        assert command("status", "run", "--watch")[0] == 3
    failures = json.loads(command("status", "run", "--json")[1])["failures"]
    assert list(failures) == ["9", "10"] and "killed its worker" in failures["9"]
    assert command("run", "--config", sky_config)[0] == 0
    assert row_bytes(tmp_path / "run") == row_bytes(finished_run)


def test_a_run_stops_if_every_patch_kills_its_worker(survey, sky_config, monkeypatch):
    monkeypatch.setattr(jobs, "MOST_TRIES", 0)
    monkeypatch.setattr(tasks, "counting_tries", lambda *_: nullcontext(1))
    with pytest.raises(RunError, match="Most patches kill their worker"):
        survey(sky_config)


def test_a_merge_that_is_always_cut_short_is_given_up(survey, finished_run, tmp_path, monkeypatch):
    shutil.copytree(finished_run, tmp_path / "run")
    monkeypatch.setattr(jobs, "MOST_TRIES", 0)
    with pytest.raises(RunError, match=r"merge lost its worker.*cluster.walltime"):
        survey(finished_run / "config.yaml")
