"""`source.population`: the populations that another run has learnt, for a run that learns none."""

from dataclasses import asdict, replace

from psnakes_dist.errors import InputError, Setting
from psnakes_dist.plan.recipe import Recipe
from psnakes_dist.store.folder import Folder, Record
from psnakes_dist.store.manifest import Manifest
from psnakes_dist.store.odds import stored_odds
from psnakes_dist.store.outputs import CATALOGUE
from psnakes_dist.store.store import Store

KEY = Setting("source.population")


def taken_populations(recipe: Recipe, manifest: Manifest) -> list[Record] | None:
    """For the manifest of a run with this recipe, which then needs the other run no more."""
    if recipe.population is None:
        return None
    other = Store.open(Folder.at(recipe.population))
    theirs, where = other.manifest, other.folder.location
    if theirs.other_detector:
        raise InputError(f"{where} is of {theirs.other_detector}.", "Search it anew, for {}.", KEY)
    if not other.folder.exists(CATALOGUE) or (odds := stored_odds(other.folder)) is None:
        raise InputError(f"{where} is not finished.", "Finish it, or leave out {}.", KEY)
    for what, own, given in (
        ("template", recipe.template_kind, other.recipe.template_kind),
        ("number of zones", len(recipe.zones), len(other.recipe.zones)),
        ("bands", list(manifest.frequencies), list(theirs.frequencies)),
        ("spectrum", _spectrum(recipe), _spectrum(other.recipe)),
        ("kind of amplitude prior", _priors(recipe), _priors(other.recipe)),
    ):
        if own != given:
            raise InputError(
                f"{where} differs from this run in its {what}.", "Make them alike, for {}.", KEY
            )
    scale = _amplitude_scale(theirs.unit, manifest.unit, where)
    return [asdict(replace(own, noise=own.noise * scale)) for own in odds.populations]


def _spectrum(recipe: Recipe) -> object:
    return (recipe.settings["source"]["spectrum"] or {}).get("kind")


def _priors(recipe: Recipe) -> list[bool]:
    return [zone.default_amplitudes for zone in recipe.zones]


def _amplitude_scale(theirs: str, ours: str, where: str) -> float:
    from astropy.units import Unit

    try:
        return 1.0 if theirs == ours else float(Unit(theirs).to(ours))
    except ValueError:
        raise InputError(
            f"{where} is in {theirs or 'no unit'}, and this map in {ours or 'no unit'}.",
            "Give them in one kind of unit, for {}.",
            KEY,
        ) from None
