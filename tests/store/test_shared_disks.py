"""Machines that see each other's writes late, each played by a thread; and hidden processes."""

import os
import shutil
import tempfile
import threading
import time
from pathlib import Path

import pytest

from benchmarks.processes import row_bytes
from psnakes_dist.compute.liveness import state_of
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.jobs import Job
from psnakes_dist.survey.jobs.control import claim
from psnakes_dist.survey.reduce import writing
from psnakes_dist.survey.runner import run_survey
from tests.needs import isolated

HIDDEN = """
mount -t proc -o hidepid=2 proc /proc
python - <<'END'
import os, psutil
from psnakes_dist.compute.liveness import state_of
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.jobs.control import claim
job, parent = claim(Folder.at("run")), os.getpid()
if os.fork() == 0:
    os.setgid(65534), os.setuid(65534)
    print("seen:", parent in psutil.pids(), state_of(job), flush=True)
    os._exit(0)
os.wait()
END
"""


@pytest.fixture
def elsewhere(client, tmp_path):
    """Runs settings in other threads than the client's."""
    return lambda settings: run_survey(Request.of(settings), Folder.at(tmp_path / "run"), client)


def remember_absence(monkeypatch):
    """For a minute, or until the thread opens a folder."""
    absent, read, exists, open_ = {}, Path.read_bytes, Path.exists, os.open

    def is_there(path):
        key = threading.get_ident(), path
        if time.monotonic() < absent.get(key, 0):
            return False
        if not (there := exists(path)):
            absent[key] = time.monotonic() + 60
        return there

    def read_bytes(path):
        if not is_there(path):
            raise FileNotFoundError(path)
        return read(path)

    def opened(path, flags, *more, **options):
        descriptor = open_(path, flags, *more, **options)
        if flags & os.O_DIRECTORY:
            for key in [key for key in list(absent) if key[0] == threading.get_ident()]:
                del absent[key]
        return descriptor

    monkeypatch.setattr(Path, "exists", is_there)
    monkeypatch.setattr(Path, "read_bytes", read_bytes)
    monkeypatch.setattr(os, "open", opened)


def test_an_end_from_another_machine_is_seen_at_once(tmp_path, monkeypatch):
    job = claim(Folder.at(tmp_path))
    remember_absence(monkeypatch)
    assert job.may_work() and state_of(job) == "running"
    elsewhere = threading.Thread(target=job.end, args=["done"])
    elsewhere.start(), elsewhere.join()
    assert not job.may_work() and state_of(job) == "done"


def test_a_client_that_never_sees_the_end_knows_that_the_run_is_done(
    elsewhere, finished_run, tmp_path, monkeypatch
):
    shutil.copytree(finished_run, tmp_path / "run")
    read, client = Folder.read, threading.get_ident()

    def reading(folder, name):
        hidden = threading.get_ident() == client and "jobs/2/end" in name
        return None if hidden else read(folder, name)

    monkeypatch.setattr(Folder, "read", reading)
    monkeypatch.setattr(Job, "ending", lambda job: job.read("end"))
    assert len(elsewhere(finished_run / "config.yaml")) > 100


def test_the_merge_and_the_client_wait_for_what_was_written(
    elsewhere, finished_run, tmp_path, monkeypatch
):
    run = Path(shutil.copytree(finished_run, tmp_path / "run"))
    (run / "catalogue.fits").unlink()
    read, client, reduce_run, shows = Folder.read, threading.get_ident(), writing.reduce_run, {}

    def reducing(store):
        shows.setdefault("store.zarr/summaries/c.5.0", time.monotonic() + 1)
        return reduce_run(store)

    def reading(folder, name):
        if name == "catalogue.fits" and threading.get_ident() == client:
            shows.setdefault(name, time.monotonic() + 1)
        return None if time.monotonic() < shows.get(name, 0) else read(folder, name)

    monkeypatch.setattr(writing, "reduce_run", reducing)
    monkeypatch.setattr(Folder, "read", reading)
    assert elsewhere(finished_run / "config.yaml").meta["NFAILED"] == 0 and len(shows) == 2
    assert row_bytes(run) == row_bytes(finished_run)


@pytest.mark.outside
def test_another_users_job_is_alive_under_hidepid():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        assert "seen: False running" in isolated(HIDDEN, folder)
