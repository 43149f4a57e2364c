"""Filling numba's cache once on a new machine, and not in every worker at the same time."""

import fcntl
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.detection.observation.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.kernels.compiled import cache_folder
from psnakes_dist.model.beams import KERNEL, GaussianBeam


def is_compiled() -> bool:
    """Whether this machine has the detector in numba's cache."""
    return (folder := cache_folder()) is not None and Path(folder, "compiled").exists()


@cache
def compile_detector() -> None:
    """Search a small patch, unless that has been done. Other processes wait, and then load it."""
    if (folder := cache_folder()) is None or is_compiled():
        return
    Path(folder).mkdir(exist_ok=True)
    with Path(folder, "lock").open("w") as lock:
        with suppress(OSError):  # on a disk without locks, each compiles for itself
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not is_compiled():
            search_a_small_patch()
            Path(folder, "compiled").touch()


@cache
@one_blas_thread()
def search_a_small_patch() -> None:
    """Which compiles most of the detector, or loads it."""
    rng, (y, x) = np.random.default_rng(0), np.ogrid[-32:32, -32:32]
    data = rng.standard_normal((1, 64, 64)) + 20 * np.exp(-(x * x + y * y) / 6)
    beams, valid = (GaussianBeam(1.5, 1.5),), np.ones(data.shape, bool)
    patch = Patch(data, valid, taper=4, beams=beams, smoothings=(KERNEL,))
    detect_patch(patch, SourceModel(), Method(), rng)
