"""Imported by the fork server: loads all that a worker needs, its compiled code too."""

import gc
import signal
import sys
from contextlib import suppress
from importlib import import_module
from types import ModuleType

from psnakes_dist.compute.head_start import FOR_IMAGES, IMAGES_SIGNAL, defer_numpy_tools


def _rehearse() -> None:
    """Search a small patch. On a new machine this compiles once, for all the workers."""
    import numpy as np

    from psnakes_dist.detection.patch.inputs import Method, Patch, SourceModel
    from psnakes_dist.detection.pipeline import detect_patch
    from psnakes_dist.model.beams import KERNEL, GaussianBeam

    rng, (y, x) = np.random.default_rng(0), np.ogrid[-32:32, -32:32]
    data = rng.standard_normal((1, 64, 64)) + 20 * np.exp(-(x * x + y * y) / 6)
    beams = (GaussianBeam(1.5, 1.5),)
    patch = Patch(data, np.ones(data.shape, bool), taper=4, beams=beams, smoothings=(KERNEL,))
    detect_patch(patch, SourceModel(), Method(), rng)


def _load_for_images(*_: object) -> None:
    with suppress(Exception):
        import_module(FOR_IMAGES)
    gc.freeze()


signal.signal(IMAGES_SIGNAL, _load_for_images)
gc.disable()
defer_numpy_tools()
# pyFFTW would import all of dask.array for its stand-ins of other FFTs, which nothing here calls.
sys.modules["pyfftw.interfaces"] = ModuleType("pyfftw.interfaces")
for _name in ("psnakes_dist.compute.local_workers", "psnakes_dist.survey.graph"):
    import_module(_name)
gc.freeze()
gc.set_threshold(100_000)
gc.enable()
with suppress(Exception):  # a task will meet the same error, and can tell of it
    _rehearse()
# Kept from the collector, these objects stay shared between the workers, and cost it no time.
gc.freeze()
signal.pthread_sigmask(signal.SIG_UNBLOCK, [IMAGES_SIGNAL])
