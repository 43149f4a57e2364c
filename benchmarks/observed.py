"""Whole commands on skies as they are observed, in turns with healpy and with the first release."""

import argparse
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks import workloads
from benchmarks.processes import ONE_THREAD, PSNAKES, ROOT, timed, unpack_release
from benchmarks.verdicts import Verdicts

FIRST_RELEASE = "72aacca"


class Case(NamedTuple):
    make: object
    rival: str  # healpy, or the first release
    target: float  # at most this times the rival's time
    workers: int = 2
    megabytes: int = 500
    repeats: int = 1  # of the rounds, for a short one


CASES = {
    "clean": Case(workloads.clean_sky, "healpy", 1.0),
    "dust": Case(workloads.observed_sky, "healpy", 1.25),
    "planck": Case(workloads.planck_field, FIRST_RELEASE, 1 / 2, workers=1, repeats=2),
    "clusters": Case(workloads.six_bands, FIRST_RELEASE, 1 / 4, megabytes=1000),
    "car": Case(workloads.empty_car, FIRST_RELEASE, 1 / 2.5),
    "small": Case(workloads.small_image, FIRST_RELEASE, 1 / 1.5, repeats=3),
}
WARMING = (
    partial(workloads.six_bands, size=256),
    partial(workloads.observed_sky, nside=256, sources=100),
    workloads.planck_field,
    workloads.small_image,
)


def run(code, folder, workers):
    """The `code` is the folder that holds the package."""
    shutil.rmtree(folder / "run", ignore_errors=True)
    command = [*PSNAKES, "run", "--config", "settings.yaml", "--workers", workers]
    return timed(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(code)})


def linear_filter(folder):
    environment = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    command = [sys.executable, "-m", "benchmarks.peers", folder / "sky.fits"]
    return timed(
        [*command, workloads.PLANCK_FWHM, workloads.PLANCK_WHITE],
        cwd=ROOT,
        env=environment | {"OMP_NUM_THREADS": "2"},
    )


def prepared(make, folder):
    folder.mkdir()
    (folder / "settings.yaml").write_text(yaml.safe_dump(make(folder)))
    return folder


def compare(name, case, folder, first, rounds, verdicts):
    def rival():
        return linear_filter(folder) if case.rival == "healpy" else run(first, folder, case.workers)

    # In turns, and the best of each, since a shared machine's speed drifts.
    turns = [(rival(), run(ROOT, folder, case.workers)) for _ in range(rounds * case.repeats)]
    theirs, ours = zip(*turns, strict=True)
    print(
        f"{name}: {min(ours)[0]:.1f} s; {case.rival} takes {min(theirs)[0]:.1f} s "
        f"and {min(theirs)[1]:.0f} MB"
    )
    ratio = min(ours)[0] / min(theirs)[0]
    if case.rival == "healpy":
        verdicts.check("time over healpy's", ratio, most=case.target)
    else:
        verdicts.check("times faster than the first release", 1 / ratio, least=1 / case.target)
    verdicts.check("largest process, MB", max(size for _, size in ours), most=case.megabytes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=2)
    arguments, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name:
        first = unpack_release(FIRST_RELEASE, Path(name, "first"))
        # Both compile all that they need before any clock runs.
        for number, make in enumerate(WARMING):
            warm = prepared(make, Path(name, f"warm{number}"))
            for code in (first, ROOT):
                run(code, warm, 1)
        for key in arguments.only:
            folder = prepared(CASES[key].make, Path(name, key))
            compare(key, CASES[key], folder, first, arguments.rounds, verdicts)
            shutil.rmtree(folder)
    verdicts.exit()


if __name__ == "__main__":
    main()
