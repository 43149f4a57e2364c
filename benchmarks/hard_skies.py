"""Simulated skies that break the model: dust, stripes, interferometers, hollows."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import busy_skies, flat_skies
from benchmarks.verdicts import Verdicts
from psnakes_dist.compute.choice import shared_client
from psnakes_dist.plan.compute import Compute
from psnakes_dist.plan.request import Request
from psnakes_dist.store.folder import Folder
from psnakes_dist.survey.runner import run_survey

# The kind, and its rms over that of the white noise in a pixel.
DUSTS = (("filaments", 1), ("filaments", 4), ("filaments", 20), ("clouds", 4), ("caustics", 10))
# Power over the white noise's, the number of scans, and the width in cycles per pixel.
STRIPES = ((30, 2, 0.005), (300, 1, 0.002), (300, 2, 0.001), (10_000, 1, 0.002))
# The coverage at the longest baseline, the S/N that CLEAN went down to, and the array's arms.
ARRAYS = ((1.0, np.inf, 0), (0.1, np.inf, 0), (0.3, np.inf, 3), (0.3, 3.0, 0), (0.3, 3.0, 3))
DECREMENTS = ((15, 1), (100, 3), (1000, 8))  # depth over the white noise, and core radius
COUNTS = ("rows", "false", "expected_false", "sure", "false_and_sure")


def pooled(results):
    """Counts are summed over the seeds, and other figures averaged."""
    return {
        key: (np.sum if key in COUNTS else np.mean)([one[key] for one in results])
        for key in results[0]
    }


def check_probabilities(found, verdicts):
    verdicts.check(
        f"false rows ({found['false']}) over the sum of 1 − probability",
        found["false"] / found["expected_false"],
        1 / 1.5,
        1.5,
    )
    verdicts.check(
        f"false, of {found['sure']} rows above probability 0.99",
        found["false_and_sure"] / found["sure"],
        most=0.01,
    )


def check_stripes(found, verdicts):
    verdicts.check("error over the ideal filter's", found["error_over_ideal"], 0.85, 1.15)
    verdicts.check("found, above an ideal S/N of 7", found["complete"], least=0.98)
    verdicts.check("pull width", found["pull_width"], 0.85, 1.2)


def dust(search, seeds, verdicts):
    for kind, strength in DUSTS:
        print(f"Dust: {kind}, {strength} times the noise")
        found = pooled(
            [search(flat_skies.dusty(800, [seed, strength], strength, kind))[0] for seed in seeds]
        )
        check_probabilities(found, verdicts)
        verdicts.check("pull width", found["pull_width"], 0.8, 1.25)


def stripes(search, seeds, verdicts):
    for strength, scans, width in STRIPES:
        print(f"Stripes: {scans} at random angles, {strength} times the white power")
        results = []
        for seed in seeds:
            angles = np.random.default_rng([seed, strength]).uniform(0, 180, scans)
            results.append(
                search(flat_skies.striped(640, [seed, strength], strength, angles, width))[0]
            )
        check_stripes(pooled(results), verdicts)
        check_probabilities(pooled(results), verdicts)


def crowds(search, seeds, verdicts):
    for beams_each in (20, 40, 120):
        print(f"White noise, with a source above S/N 2 in every {beams_each} beams")
        skies = (busy_skies.crowded(900, [seed, beams_each], beams_each) for seed in seeds)
        check_probabilities(pooled([search(sky)[0] for sky in skies]), verdicts)


def interferometers(search, seeds, verdicts):
    for taper, cleaned_above, arms in ARRAYS:
        print(f"Interferometer: taper {taper}, {arms} arms, CLEANed above S/N {cleaned_above}")
        found = pooled(
            [
                search(flat_skies.interferometric(400, seed, taper, cleaned_above, arms))[0]
                for seed in seeds
            ]
        )
        verdicts.check("found, above 7 times the rms", found["complete"], least=0.95)
        verdicts.check("median flux over the true peak", found["flux_ratio"], 0.9, 1.1)
        verdicts.check(
            f"false, of {found['sure']} rows above probability 0.99",
            found["false_and_sure"],
            most=1,
        )


def intruders(search, seeds, verdicts):
    for depth, core in DECREMENTS:
        print(f"Decrements {depth} times the noise, of core radius {core} pixels")
        skies, centres = zip(
            *(flat_skies.with_decrements(520, seed, depth, core) for seed in seeds), strict=True
        )
        results = list(map(search, skies))
        found = pooled([found for found, _ in results])
        verdicts.check(
            f"false, of {found['sure']} rows above probability 0.99",
            found["false_and_sure"],
            most=1,
        )
        verdicts.check(
            f"counted, of {sum(map(len, centres))}", sum(meta["NDIPS"] for _, meta in results)
        )
        verdicts.check("found, above an ideal S/N of 7", found["complete"])
    print("60 spikes of either sign, from 10 to 10⁷ times the noise")
    results = []
    for seed in seeds:
        sky, rng = flat_skies.striped(400, seed, 0, []), np.random.default_rng(seed)
        sky.image[tuple(rng.integers(0, 400, (2, 60)))] += rng.choice([-1, 1], 60) * np.geomspace(
            10, 1e7, 60
        )
        results.append(search(sky))
    found = pooled([found for found, _ in results])
    verdicts.check(
        "share that is masked", np.mean([meta["NSPIKES"] / 60 for _, meta in results]), 0.95, 1.02
    )
    verdicts.check("false rows above probability 0.99", found["false_and_sure"], most=1)
    verdicts.check("error over the ideal filter's", found["error_over_ideal"], most=1.05)


def main():
    kinds = {kind.__name__: kind for kind in (dust, stripes, crowds, interferometers, intruders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(101, 107))
    parser.add_argument("--only", choices=kinds, nargs="+", default=kinds)
    arguments, verdicts = parser.parse_args(), Verdicts()
    with tempfile.TemporaryDirectory() as name, shared_client(Compute()) as client:

        def search(sky):
            request = Request.of({"maps": [sky.write(Path(name, "sky.fits"))]})
            table = run_survey(request, Folder(f"{name}/run"), client, overwrite=True)
            return flat_skies.figures(sky, table), table.meta

        for kind in arguments.only:
            kinds[kind](search, arguments.seeds, verdicts)
    verdicts.exit()


if __name__ == "__main__":
    main()
