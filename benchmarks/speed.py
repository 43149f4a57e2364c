"""One patch beside its peers; and how time and memory grow, as ratios within one invocation."""

import argparse
import json
import os
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from astropy.table import Table

from benchmarks import peers
from benchmarks.processes import PSNAKES, timed
from benchmarks.skies import figures
from benchmarks.verdicts import Verdicts
from benchmarks.workloads import planck_like
from psnakes_dist.assess.score import score
from psnakes_dist.assess.simulate.scenarios import SCENARIOS

ROUNDS = 2
SAMPLED = 5  # patches for dynesty, whose time on one can change tenfold with mere rounding


def patch_speed(verdicts, count):
    scenario = SCENARIOS["HMcL"]
    patches = [scenario.simulate(np.random.default_rng(seed)) for seed in range(count)]
    print(f"One HMcL patch, warm: CPU time, and total error by position over {count} patches")
    seconds = {}
    for name, (find, thresholds) in peers.FINDERS.items():
        find(patches[0][0], scenario, thresholds[0])
        errors = []
        for threshold in thresholds:
            start = time.process_time()
            found = [find(image, scenario, threshold) for image, _ in patches]
            elapsed = (time.process_time() - start) / count
            wrong = sum(
                len(a) + len(b) - 2 * len(score(a, Table(b)).pairs)
                for a, (_, b) in zip(found, patches, strict=True)
            )
            errors.append((100 * wrong / sum(len(truth) for _, truth in patches), elapsed))
        error, seconds[name] = min(errors)
        print(f"  {name:12}{1000 * seconds[name]:9.1f} ms{error:8.1f}%", flush=True)
    sampling = []
    for image, _ in patches[:SAMPLED]:
        start = time.process_time()
        peers.nested_sampling(image, scenario)
        sampling.append(time.process_time() - start)
    print(f"  {'dynesty':12}{np.mean(sampling):9.1f} s, the mean of {np.round(sampling, 1)}")
    verdicts.check("times faster than dynesty", np.mean(sampling) / seconds["psnakes"], least=1000)
    verdicts.check("times faster than SEP", seconds["SEP"] / seconds["psnakes"], least=5)


class Bench:
    """Simulated skies in a scratch folder. The beam and the noise keep their size in pixels."""

    def __init__(self, folder):
        self.folder, self.run_folder = folder, folder / "run"

    def make(self, nside, sources):
        self.sky = planck_like(nside, sources)
        (self.folder / "sky.yaml").write_text(
            yaml.safe_dump({"maps": [self.sky.write(self.folder / "sky.fits")]})
        )

    def run(self, workers=2, repeats=1, **options):
        results = []
        for _ in range(repeats):
            shutil.rmtree(self.run_folder, ignore_errors=True)
            command = [
                *PSNAKES,
                "run",
                "--config",
                self.folder / "sky.yaml",
                "--out",
                self.run_folder,
                "--workers",
                workers,
            ]
            results.append(timed(command, **options))
        return min(results)

    def stages(self):
        return json.loads((self.run_folder / "store.zarr/jobs/1/timings/zarr.json").read_text())[
            "attributes"
        ]["seconds"]


def start_up(verdicts, bench):
    bench.make(128, 100)
    cold = bench.run(env=os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / "cache")})[0]
    verdicts.check("compile time of a first run, s", cold - bench.run(repeats=2)[0])
    verdicts.check(
        "psnakes --help, s", min(timed([*PSNAKES, "--help"])[0] for _ in range(5)), most=0.5
    )


def sky_speed(verdicts, bench):
    print("NSIDE 2048, 6,000 sources up to S/N 5,000")
    bench.make(2048, 6000)
    # In turns, and the best of each, since a shared machine's speed drifts.
    rounds = [(bench.run(1), bench.run(2)) for _ in range(ROUNDS)]
    (alone, _), (both, memory) = map(min, zip(*rounds, strict=True))
    stages = bench.stages()
    files = [path for path in bench.run_folder.glob("store.zarr/**/*") if path.is_file()]
    print(f"  {both:.1f} s on 2 workers, {alone:.1f} s on 1")
    print(
        "  stages, s:",
        {name: round(value, 1) for name, value in stages.items()},
        "floors, s:",
        peers.floors(bench.run_folder),
    )
    print(
        f"  store: {sum(path.stat().st_size for path in files) / 1e6:.0f} MB in {len(files)} files"
    )
    verdicts.check(
        "found, above S/N 7",
        figures(bench.sky, Table.read(bench.run_folder / "catalogue.fits"))["complete"],
        least=0.98,
    )
    verdicts.check("speed on 2 workers over that on 1", alone / both, least=1.7)
    verdicts.check("peak memory of a process, MB", memory, most=1000)

    return both


def growth(verdicts, bench, both, largest):
    bench.make(2048, 60_000)
    crowded = bench.run()[0]
    print(f"60,000 sources: {crowded:.1f} s")
    verdicts.check("time for each source, over that with 6,000", crowded / both / 10, most=1.3)
    for nside in [1024] + [4096] * (largest >= 4096):
        bench.make(nside, 6000 * nside**2 // 2048**2)
        seconds, memory = bench.run()
        print(
            f"NSIDE {nside}: {seconds:.1f} s, of which {sum(bench.stages().values()) / 2:.1f} s "
            "in the tasks"
        )
        if nside == 1024:
            per_pixel, in_tasks = seconds / nside**2, sum(bench.stages().values()) / nside**2
        else:
            verdicts.check(
                "wall time for each pixel, over that at NSIDE 1024",
                seconds / nside**2 / per_pixel,
                most=1.3,
            )
            verdicts.check(
                "the same for the tasks alone",
                sum(bench.stages().values()) / nside**2 / in_tasks,
                most=1.3,
            )
        verdicts.check("peak memory of a process, MB", memory, most=1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["patch", "sky"])
    parser.add_argument("--patches", type=int, default=100)
    parser.add_argument(
        "--largest", type=int, default=4096, help="NSIDE; 4096 takes 10 GB to simulate"
    )
    arguments, verdicts = parser.parse_args(), Verdicts()
    if arguments.only != "sky":
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            patch_speed(verdicts, arguments.patches)
    if arguments.only != "patch":
        with tempfile.TemporaryDirectory() as folder:
            bench = Bench(Path(folder))
            seconds = sky_speed(verdicts, bench)
            if arguments.only is None:
                start_up(verdicts, bench)
                growth(verdicts, bench, seconds, arguments.largest)
    verdicts.exit()


if __name__ == "__main__":
    main()
