"""Worker processes on this machine, and what happens when they die."""

import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import pytest

from psnakes_dist import InputError, RunError
from psnakes_dist.compute import workers
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.plan.compute import Compute


def compute(task, shared, count, tick=str, **options):
    graph = FanOut(task, shared, [(number,) for number in range(count)], lambda _, done: done)
    with executor_for(Compute(**options), None, count) as executor:
        return executor.compute(graph, tick)


def test_results_come_in_order_from_every_worker_and_none_is_left():
    def task(folder, number):
        (folder / str(number)).touch()
        while len(list(folder.iterdir())) < 4:  # which takes four at once
            time.sleep(0.01)
        return number, os.getpid(), os.environ["OPENBLAS_NUM_THREADS"]

    with pytest.MonkeyPatch.context() as patch, TemporaryDirectory() as folder:
        patch.setenv("OPENBLAS_NUM_THREADS", "7")
        numbers, pids, pools = zip(
            *compute(task, Path(folder), 9, workers=2, threads=2), strict=True
        )
        assert os.environ["OPENBLAS_NUM_THREADS"] == "7"
    assert numbers == tuple(range(9)) and len(set(pids)) == 4 and set(pools) == {"1"}
    assert not any(map(psutil.pid_exists, pids))


def test_a_task_that_kills_its_worker_is_run_again(tmp_path):
    def task(folder, number):
        if number == 1 and not (folder / "died").exists():
            (folder / "died").touch()
            os.kill(os.getpid(), 9)
        return number

    assert compute(task, tmp_path, 4, workers=1) == [0, 1, 2, 3] and (tmp_path / "died").exists()


def test_one_that_always_does_ends_the_run(monkeypatch):
    monkeypatch.setattr(workers, "MOST_DEATHS", 1)
    with pytest.raises(RunError, match="killed every worker"):
        compute(lambda *_: os.kill(os.getpid(), 9), None, 1)


def test_workers_that_cannot_start_end_the_run(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(1)")
    monkeypatch.setattr(workers, "MOST_DEATHS", 1)
    assert compute(max, 0, 1) == [0]  # which starts the libraries' own helper processes
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(RunError, match="killed every worker"):
        compute(max, 0, 1)


def test_a_tasks_error_keeps_its_type_and_stops_the_others(tmp_path):
    def task(folder, number):
        (folder / str(os.getpid())).touch()
        while number or len(list(folder.iterdir())) < 2:
            time.sleep(0.01)
        raise InputError("on purpose")

    with pytest.raises(InputError) as caught:
        compute(task, tmp_path, 2, workers=2)
    assert str(caught.value) == "on purpose"
    assert not any(psutil.pid_exists(int(path.name)) for path in tmp_path.iterdir())
