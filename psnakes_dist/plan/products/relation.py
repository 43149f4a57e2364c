"""The scaling relation that the settings ask for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.scaling import ScalingRelation
from psnakes_dist.plan.emission import spectrum_of
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.settings.config import Config
from psnakes_dist.settings.loading import load_config, read_settings, validate
from psnakes_dist.settings.masses import CosmologySettings

if TYPE_CHECKING:
    from astropy.cosmology import FLRW


def relation_of(
    stored: Mapping[str, Any], file: Path | None, changes: Mapping[str, object]
) -> ScalingRelation:
    """From a run's `mass` settings, or a file's in their place, with `changes` by dotted key."""
    settings = {"maps": stored["maps"], "mass": stored.get("mass")}
    if file is not None:
        given = read_settings(file)
        if "mass" not in given:
            raise InputError(f"{file} has no section `mass`. Put the relation's keys under that.")
        settings["mass"] = given["mass"]
    changes = {f"mass.{key.lower().removeprefix('mass.')}": value for key, value in changes.items()}
    mass = load_config(settings, changes).mass
    numbers = mass.model_dump(exclude={"cosmology"})
    return ScalingRelation(
        **numbers, cosmology=_cosmology(mass.cosmology), sigma8=mass.cosmology.sigma8
    )


def assumed_spectra(recipe: Recipe, passes: Sequence[Bandpass]) -> np.ndarray:
    """(spectrum, band): the intensity of what a run sought, and then of all that it nulled."""
    source, ghz = validate(Config, recipe.settings).source, [own.centre for own in passes]
    laws = (
        spectrum_of(own, (min(ghz), max(ghz))) for own in (source.spectrum, *source.null) if own
    )
    return np.array([[own.mean(law) for own in passes] for law in laws])


def _cosmology(settings: CosmologySettings) -> "FLRW":
    from astropy import cosmology

    if settings.name is None:
        w0 = -1.0 if settings.w0 is None else settings.w0
        return cosmology.FlatwCDM(settings.h0 or 70.0, settings.om0 or 0.3, w0)
    names = {name.lower(): name for name in cosmology.available}
    if settings.name.lower() not in names:
        raise InputError(
            f"Setting mass.cosmology: astropy has no {settings.name!r}. "
            f"Give one of {', '.join(names.values())}; or h0 and om0."
        )
    return getattr(cosmology, names[settings.name.lower()])
