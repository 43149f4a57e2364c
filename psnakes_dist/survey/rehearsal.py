"""Imported by the fork server: loads all that a worker needs."""

import gc
from importlib import import_module

gc.disable()
for _name in ("distributed.nanny", "pyfftw", "psnakes_dist.survey.graph"):
    import_module(_name)
# numba builds its tables of types and functions at the first call of anything.
import_module("numba.core.registry").cpu_target.target_context.refresh()
# Kept from the collector, these objects stay shared between the workers, and cost it no time.
gc.freeze()
gc.enable()
