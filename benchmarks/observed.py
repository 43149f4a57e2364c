"""Whole commands, in turns with a linear filter in ducc0 and with the last release."""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks import workloads
from benchmarks.processes import ONE_THREAD, PSNAKES, ROOT, timed, unpack_release
from benchmarks.verdicts import Verdicts

RELEASE, PEER = "418dfc5", "ducc0"
RUN = (*PSNAKES, "run", "--config", "settings.yaml", "--workers", 2)
MEASURE = (
    *PSNAKES,
    "measure",
    "places.fits",
    "--config",
    "settings.yaml",
    "--out",
    "run/rows.fits",
)
FINDS = """
import psnakes_dist
from astropy.io import fits
for number in range(15):
    with fits.open(f"image{number}.fits") as hdus:
        assert len(psnakes_dist.find(hdus[0])) > 5
"""


class Case(NamedTuple):
    make: Callable
    rival: str | None
    target: float | None = None  # at most this times the rival's time
    command: tuple = RUN
    megabytes: int = 500
    repeats: int | None = None  # in place of the rounds, for a long one


CASES = {
    "clean": Case(workloads.clean_sky, PEER, 2.2),
    "dust": Case(workloads.observed_sky, PEER, 2.6),
    "clusters": Case(workloads.six_bands, RELEASE, 1 / 1.3, megabytes=1000),
    "finds": Case(workloads.small_images, RELEASE, 1 / 5, (sys.executable, "-c", FINDS), repeats=1),
    "places": Case(workloads.crowded_places, None, command=MEASURE, repeats=1),
    "planck": Case(workloads.planck_field, RELEASE),
    "car": Case(workloads.empty_car, RELEASE),
    "small": Case(workloads.small_image, RELEASE),
}
WARMING = (
    partial(workloads.six_bands, size=256),
    partial(workloads.observed_sky, nside=256, sources=100),
    workloads.planck_field,
    workloads.small_image,
)


def run(code, folder, command=RUN):
    """The `code` is the folder that holds the package."""
    shutil.rmtree(folder / "run", ignore_errors=True)
    return timed(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(code)})


def linear_filter(folder):
    environment = {name: value for name, value in os.environ.items() if name not in ONE_THREAD}
    command = [sys.executable, "-m", "benchmarks.peers", folder / "sky.fits"]
    return timed(
        [*command, workloads.PLANCK_FWHM, workloads.PLANCK_WHITE], cwd=ROOT, env=environment
    )


def prepared(make, folder):
    folder.mkdir()
    (folder / "settings.yaml").write_text(yaml.safe_dump(make(folder)))
    return folder


def compare(name, case, folder, release, rounds, verdicts):
    runs = {"psnakes": partial(run, ROOT, folder, case.command)}
    if case.rival:
        runs[RELEASE] = partial(run, release, folder, case.command)
    if case.rival == PEER:
        runs[PEER] = partial(linear_filter, folder)
    # In turns, and the best of each, since a shared machine's speed drifts.
    turns = [[own() for own in runs.values()] for _ in range(case.repeats or rounds)]
    results = dict(zip(runs, zip(*turns, strict=True), strict=True))
    best = {who: min(own) for who, own in results.items()}
    print(f"{name}: " + "; ".join(f"{who} {s:.1f} s, {mb:.0f} MB" for who, (s, mb) in best.items()))
    for rival in list(best)[1:]:
        target = case.target if rival == case.rival else None
        verdicts.check(f"time over {rival}'s", best["psnakes"][0] / best[rival][0], most=target)
    largest = max(size for _, size in results["psnakes"])
    verdicts.check("largest process, MB", largest, most=case.megabytes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--rounds", type=int, default=2)
    arguments, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name:
        release = unpack_release(RELEASE, Path(name, "release"))
        # Both compile all that they need before any clock runs.
        for number, make in enumerate(WARMING):
            warm = prepared(make, Path(name, f"warm{number}"))
            for code in (release, ROOT):
                run(code, warm)
        for key in arguments.only:
            folder = prepared(CASES[key].make, Path(name, key))
            compare(key, CASES[key], folder, release, arguments.rounds, verdicts)
            shutil.rmtree(folder)
    verdicts.exit()


if __name__ == "__main__":
    main()
