"""Imported by the fork server: loads all that a worker needs."""

import gc

import distributed.nanny  # noqa: F401
import numba.core.registry
import pyfftw  # noqa: F401

import psnakes_dist.survey.graph  # noqa: F401

# numba builds its tables of types and functions at the first call of anything.
numba.core.registry.cpu_target.target_context.refresh()
# Kept from the collector, these objects stay shared between the workers, and cost it no time.
gc.freeze()
