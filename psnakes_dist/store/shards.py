"""Which patches share their files, and how many of them are done.

One task searches all the patches of a shard, and writes each of its files once and whole. If two
workers are given that task, as when one was cut off for a while, they write the same bytes.
"""

import math

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.plan.plan import Plan
from psnakes_dist.store.arrays import open_array, read_each
from psnakes_dist.store.folder import STORE, Folder

# A shard has five or six files. With fewer patches in it a small run keeps more workers busy, and
# large patches take less of a worker's memory, and of the time that its death would cost.
MOST_PATCHES, FEWEST_SHARDS, MOST_BYTES = 8, 12, 64 * 2**20
GAPS = "gaps."  # begins the name of a mark beside the summaries


def shard_size(plan: Plan) -> int:
    """The patches in each shard of a new run."""
    each = 4 * math.prod(plan.patch_shape) * max(len(plan.epochs), 1)
    return max(min(MOST_PATCHES, len(plan.layout) // FEWEST_SHARDS, MOST_BYTES // each), 1)


def in_groups(count: int, size: int) -> list[range]:
    """The numbers below `count`. The last group may be smaller."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def mark_gaps(folder: Folder, shard: int) -> None:
    """Say that a shard's summaries may lack some of its patches."""
    folder.write(f"{STORE}/summaries/{GAPS}{shard}", b"")


def finished_patches(folder: Folder) -> int:
    """How many have a summary. Only shards with gaps are read, so this can show progress."""
    names = set(folder.names(f"{STORE}/summaries"))
    try:
        summaries = open_array(folder, "summaries")
    except InputError:  # the store is being made
        return 0
    done = 0
    for number, shard in enumerate(in_groups(summaries.shape[0], summaries.chunks[0])):
        if f"{GAPS}{number}" in names:
            digests = read_each(summaries, shard, slice(1))
            done += sum(own is not None and not np.isnan(own[0]) for own in digests)
        elif f"c.{number}.0" in names:
            done += len(shard)
    return done
