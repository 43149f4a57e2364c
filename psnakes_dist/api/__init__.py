"""What Python programs and notebooks call. It runs the same code as the commands."""

from psnakes_dist.api.finding import find
from psnakes_dist.api.products import mask, match, measure, subtract
from psnakes_dist.api.running import lightcurves, run, submit
from psnakes_dist.api.runs import Run, open_run

__all__ = [
    "Run",
    "find",
    "lightcurves",
    "mask",
    "match",
    "measure",
    "open_run",
    "run",
    "submit",
    "subtract",
]
