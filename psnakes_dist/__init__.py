"""Bayesian catalogues of compact sources in sky maps: PowellSnakes on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from psnakes_dist.errors import InputError, RunError
from psnakes_dist.version import VERSION

if TYPE_CHECKING:
    from psnakes_dist.api.finding import find
    from psnakes_dist.api.products import mask, match, measure, subtract
    from psnakes_dist.api.running import lightcurves, run, submit
    from psnakes_dist.api.runs import Run, open_run
    from psnakes_dist.detection.image import detect
    from psnakes_dist.model.backgrounds import ColouredBackground
    from psnakes_dist.model.priors import (
        ExponentialPrior,
        GaussianPrior,
        PowerLawPrior,
        Prior,
        UniformPrior,
    )
    from psnakes_dist.model.templates import Template
    from psnakes_dist.settings.config import Config

__version__ = VERSION
__all__ = [
    "ColouredBackground",
    "Config",
    "ExponentialPrior",
    "GaussianPrior",
    "InputError",
    "PowerLawPrior",
    "Prior",
    "Run",
    "RunError",
    "Template",
    "UniformPrior",
    "detect",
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

# Each name is imported on first use, so that `psnakes --help` and the workers start quickly.
_HOMES = {
    "ColouredBackground": "model.backgrounds",
    "Config": "settings.config",
    "Template": "model.templates",
    "detect": "detection.image",
    "find": "api.finding",
    **dict.fromkeys(("Run", "open_run"), "api.runs"),
    **dict.fromkeys(("lightcurves", "run", "submit"), "api.running"),
    **dict.fromkeys(("mask", "match", "measure", "subtract"), "api.products"),
} | {name: "model.priors" for name in __all__ if name.endswith("Prior")}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
