"""The parts of a run that do not spread over workers: the graph, the scheduler and the merge."""

import argparse
import resource
import time
from contextlib import contextmanager

import numpy as np

from psnakes_dist.catalogue.candidates import CANDIDATE
from psnakes_dist.catalogue.columns import Scales, build_table
from psnakes_dist.catalogue.merge import merge
from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.compute.choice import executor_for
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.plan.compute import Compute
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.tiling import tile_sphere
from psnakes_dist.store.shards import MOST_PATCHES, in_groups


@contextmanager
def stopwatch(name):
    start = time.perf_counter()
    yield
    print(f"  {name:<44}{time.perf_counter() - start:8.2f} s", flush=True)


def nothing(*_):
    return None


def candidates_of(tiling, count, rng):
    """A fifth of them are second sightings, by another patch."""
    unique = count * 4 // 5
    vectors = frames.to_vectors(
        rng.uniform(0, 2 * np.pi, unique), np.arcsin(rng.uniform(-1, 1, unique))
    )
    vectors = np.r_[
        vectors, vectors[: count - unique] + 1e-6 * rng.standard_normal((count - unique, 3))
    ]
    rows = np.zeros(count, CANDIDATE)
    rows["ra"], rows["dec"] = np.degrees(frames.to_angles(vectors))
    rows["owner"], rows["match_radius"] = tiling.owner(vectors), 0.3
    rows["patch"] = rows["owner"] + (np.arange(count) >= unique)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patches", type=int, default=100_000)
    parser.add_argument("--candidates", type=int, default=10_000_000)
    arguments = parser.parse_args()
    with stopwatch("tiling"):
        tiling = tile_sphere(np.sqrt(4.2 * np.pi / arguments.patches), np.eye(3))
    with stopwatch(f"graph of {len(tiling):,} patches"):
        shards = [(shard,) for shard in in_groups(len(tiling), MOST_PATCHES)]
        graph = FanOut(nothing, None, shards, nothing)
    with (
        executor_for(Compute(), None, 2) as executor,
        stopwatch(f"scheduling {len(shards):,} empty tasks"),
    ):
        executor.compute(graph, nothing)
    rows = candidates_of(tiling, arguments.candidates, np.random.default_rng(0))
    merge(rows[:10])
    with stopwatch(f"merge of {len(rows):,} candidates"):
        kept = merge(rows)
    print(
        f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB; "
        f"{len(kept):,} kept"
    )
    with stopwatch("table and FITS file of a million rows"):
        rows = rows[kept[:1_000_000]]
        encode(
            build_table(
                rows, np.zeros(len(rows)), np.arange(len(rows)), Scales("K", 1.0, 1.0, (), None)
            ),
            "catalogue.fits",
        )


if __name__ == "__main__":
    main()
