"""Real psnakes and Dask processes on loopback, each in a process group of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits

from psnakes_dist.store.folder import Folder
from psnakes_dist.store.shards import finished_patches

PSNAKES = [sys.executable, "-m", "psnakes_dist"]
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
ROOT = Path(__file__).parents[1]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
UNSHARE = ["unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]


def psnakes(*arguments, timeout=280, **options):
    command = [*PSNAKES, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def unpack_release(commit, folder):
    """The folder, with that commit's package in it."""
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "psnakes_dist"], cwd=ROOT)
        folder.mkdir()
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    return folder


@contextmanager
def started(command, **options):
    """A process that is killed, with all that it started, when the block ends."""
    options = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "env": os.environ | ONE_THREAD,
        # A script's background job ignores SIGINT, and its children would too. A terminal's do not.
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    } | options
    with subprocess.Popen(
        list(map(str, command)), start_new_session=True, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def timed(command, **options):
    """Wall seconds, and the peak resident megabytes of the largest process."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options) as process:
        ticks = count()
        while True:
            with suppress(psutil.TimeoutExpired):
                if process.wait(0.05):
                    raise RuntimeError(f"{command} failed")
                return time.perf_counter() - start, peak / 1024
            if next(ticks) % 10 == 0:  # which takes longer than to read them
                members = process, *process.children(recursive=True)
            for member in members:
                with suppress(OSError, IndexError):
                    status = Path(f"/proc/{member.pid}/status").read_text()
                    peak = max(peak, int(status.split("VmHWM:")[1].split()[0]))


def isolated(script, folder, timeout=400, **variables):
    """Run bash in namespaces with no network but loopback. All that it starts ends with it."""
    setup = "set -eu\nip link set lo up\nip address add 127.0.0.2/8 dev lo\nhostname localhost\n"
    own = {"PATH": PATH, "PYTHONPATH": ROOT} | variables
    result = subprocess.run(
        [*UNSHARE, "bash", "-c", setup + script],
        cwd=folder,
        env=os.environ | {name: str(value) for name, value in own.items()},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    if result.returncode:
        raise RuntimeError(result.stdout[-3000:] + result.stderr[-3000:])
    return result.stdout + result.stderr


def slowly(seconds):
    """Run in a worker, once or more, this makes each patch take so much longer."""
    return f"""
import time
from psnakes_dist.survey.patch import cutting, pipeline
pipeline.cut_patch = lambda *arguments: time.sleep({seconds}) or cutting.cut_patch(*arguments)
"""


def wait_until(condition, timeout=200):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"still waiting for {condition} after {timeout} s")
        time.sleep(0.02)
    return value


@contextmanager
def scheduler(folder, *options):
    """The process, and its address."""
    file = Path(folder) / f"scheduler-{time.monotonic_ns()}.json"

    def address():
        with suppress(OSError, ValueError):
            return json.loads(file.read_text())["address"]

    with started(
        [*DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", file, *options]
    ) as process:
        yield process, wait_until(address)


def worker(address, *options, **popen):
    return started(
        [*DASK, "worker", address, *LOOPBACK, "--nthreads", "1", "--no-nanny", *options], **popen
    )


def patches_done(run):
    return finished_patches(Folder.at(run))


def row_bytes(run):
    """The catalogue's rows exactly as they stand in the file."""
    with fits.open(Path(run, "catalogue.fits")) as hdus:
        place = hdus.fileinfo(1)
    return np.fromfile(Path(run, "catalogue.fits"), np.uint8, offset=place["datLoc"]).tobytes()
