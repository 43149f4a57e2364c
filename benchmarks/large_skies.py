"""Whole skies at two sizes, on a scheduler with two workers: time, tasks, memory and disk."""

import argparse
import resource
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import healpy as hp
import numpy as np
import psutil
from astropy.table import Table
from distributed import Client, get_task_stream

from benchmarks.processes import PSNAKES, scheduler, timed, worker
from benchmarks.skies import ARCMIN, SIGMA_PER_FWHM
from benchmarks.verdicts import Verdicts
from benchmarks.workloads import PLANCK_FWHM, clean_sky
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.plan.compute import Compute

MAPS = "--set", "output.maps=snr,noise,residual"
EMPTY_TASKS = 5000


def write_sky(folder, nside):
    """Its beam. Above NSIDE 2048 it is white noise, with as many sources for each pixel."""
    if nside <= 2048:
        return clean_sky(folder, nside, 6000 * nside**2 // 2048**2)["maps"][0]["fwhm"]
    rng, fwhm = np.random.default_rng(0), PLANCK_FWHM * 2048 / nside
    sky, sigma = rng.standard_normal(12 * nside**2, np.float32), fwhm * ARCMIN * SIGMA_PER_FWHM
    vectors = rng.standard_normal((6000 * nside**2 // 2048**2, 3))
    for vector in vectors / np.linalg.norm(vectors, axis=1, keepdims=True):
        pixels = hp.query_disc(nside, vector, 6 * sigma)
        squared = np.sum((np.transpose(hp.pix2vec(nside, pixels)) - vector) ** 2, axis=1)
        sky[pixels] += 0.65 / rng.uniform(0.002, 1) * np.exp(-squared / (2 * sigma**2))
    hp.write_map(folder / "sky.fits", sky, coord="G", column_units="uK_CMB", dtype=np.float32)
    return f"{fwhm} arcmin"


def peak_megabytes(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def cpu_of_children():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(folder, nside, verdicts):
    fwhm, plain = write_sky(folder, nside), None
    with ExitStack() as stack:
        head, address = stack.enter_context(scheduler(folder))
        workers = [stack.enter_context(worker(address)) for _ in range(2)]
        client = stack.enter_context(Client(address))
        client.wait_for_workers(2)
        warming = [*PSNAKES, "demo", "--out", folder / "demo", "--cluster", address]
        subprocess.run(warming, check=True, stdout=subprocess.DEVNULL)
        run = [*PSNAKES, "run", folder / "sky.fits", "--fwhm", fwhm, "--cluster", address]
        for name, more in (("plain", ()), ("with S/N, noise and residual maps", MAPS)):
            out, cpu = folder / name[:4], cpu_of_children()
            with get_task_stream(client) as stream:
                seconds, largest = timed([*run, "--out", out, *more])
            plain = plain or seconds
            tasks = [
                step["stop"] - step["start"] for task in stream.data for step in task["startstops"]
            ]
            files = [path.stat().st_size for path in out.rglob("*") if path.is_file()]
            catalogue = Table.read(out / "catalogue.fits")
            patches = catalogue.meta["NPATCH"]
            print(f"NSIDE {nside}, {name}: {patches:,} patches, {len(catalogue):,} rows")
            verdicts.check("seconds", seconds)
            verdicts.check(f"seconds in its {len(stream.data):,} tasks", sum(tasks))
            verdicts.check("seconds in the longest", max(tasks))
            verdicts.check("that, over the plain search's time", max(tasks) / plain, most=0.5)
            verdicts.check("seconds of the client's processor", used := cpu_of_children() - cpu)
            verdicts.check("that, over the plain search's time", used / plain, most=0.5)
            verdicts.check("MB in the client", largest, most=1000)
            verdicts.check("MB in a worker", max(map(peak_megabytes, workers)), most=1000)
            verdicts.check("MB in the scheduler", peak_megabytes(head), most=1000)
            verdicts.check("MB on the disk", sum(files) / 1e6)
            verdicts.check("files for each patch", len(files) / patches, most=1.5)
        verdicts.check("ms of the scheduler's processor for a task", task_cost(client, head))


def task_cost(client, head):
    before = sum(psutil.Process(head.pid).cpu_times()[:2])
    with executor_for(Compute(), client, EMPTY_TASKS) as executor:
        executor.compute(FanOut(max, 0, [(at,) for at in range(EMPTY_TASKS)]), str)
    time.sleep(1)  # while it forgets them
    return 1000 * (sum(psutil.Process(head.pid).cpu_times()[:2]) - before) / EMPTY_TASKS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, nargs="+", default=[2048, 8192])
    verdicts = Verdicts()
    for nside in parser.parse_args().nside:
        with tempfile.TemporaryDirectory() as folder:
            measure(Path(folder), nside, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
