"""kill -9 at random moments, then a resume: the rows must be those of an undisturbed run."""

import argparse
import os
import signal
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import yaml

from benchmarks.processes import (
    PSNAKES,
    patches_done,
    psnakes,
    row_bytes,
    scheduler,
    started,
    wait_until,
    worker,
)
from benchmarks.skies import make_sky
from benchmarks.verdicts import Verdicts

VICTIMS = ("client", "scheduler", "worker", "group")


def kill_and_resume(config, run, victim, patches, rng):
    """Returns the patches done at the kill, and whether a torn catalogue stood then."""
    command = ["run", "--config", config, "--out", run, "--workers", "2"]
    # From the making of the store to the writing of the catalogue, both included.
    moment = np.clip(rng.integers(-patches // 8, patches * 9 // 8), 0, patches)
    with ExitStack() as stack:
        cluster = []
        if victim == "scheduler":
            target, address = stack.enter_context(scheduler(Path(run).parent))
            stack.enter_context(worker(address))
            cluster = ["--cluster", address]
        client = stack.enter_context(started([*PSNAKES, *command, *cluster]))
        if victim == "worker":
            wait_until(lambda: patches_done(run) > 0)
            doomed = _a_worker(client, rng)
        wait_until(
            lambda: Path(run, "store.zarr", "summaries").exists() and patches_done(run) >= moment
        )
        time.sleep(rng.uniform(0, 1.0 if moment == patches else 0.03))
        done = patches_done(run)
        if victim == "group":
            os.killpg(client.pid, signal.SIGKILL)
        elif victim == "worker":
            with suppress(psutil.NoSuchProcess):  # the run may have ended by now
                doomed.kill()
            if client.wait(100):
                raise RuntimeError("The run did not outlive its worker.")
        else:
            (client if victim == "client" else target).kill()
        client.wait(100)
        early = Path(run, "catalogue.fits").exists() and row_bytes(run)
        # Workers that outlive their client may still be writing as the resume starts.
        result = psnakes(*command)
    if result.returncode:
        raise RuntimeError(result.stderr)
    return done, bool(early) and early != row_bytes(run)


def _a_worker(client, rng):
    children = psutil.Process(client.pid).children()
    workers = [child for child in children if "LokyProcess" in " ".join(child.cmdline())]
    if not workers:
        raise RuntimeError("There is no worker to kill.")
    return workers[rng.integers(len(workers))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    verdicts, same, trials = Verdicts(), 0, parser.parse_args().trials
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = folder / "config.yaml"
        config.write_text(
            yaml.safe_dump({"maps": [make_sky(128, 80, 200, 400).write(folder / "sky.fits")]})
        )
        psnakes("run", "--config", config, "--out", folder / "calm").check_returncode()
        patches = patches_done(folder / "calm")
        for seed in range(trials):
            run, victim = folder / f"run{seed}", VICTIMS[seed % len(VICTIMS)]
            done, torn = kill_and_resume(config, run, victim, patches, np.random.default_rng(seed))
            identical = row_bytes(run) == row_bytes(folder / "calm") and not torn
            print(
                f"seed {seed}: {victim} killed at {done} of {patches} patches, "
                f"{'identical' if identical else 'DIFFERENT'}",
                flush=True,
            )
            same += identical
    verdicts.check("trials with identical rows", same, least=trials)
    verdicts.exit()


if __name__ == "__main__":
    main()
