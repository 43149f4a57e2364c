"""A run as it is asked for, before any map is read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from psnakes_dist.errors import InputError
from psnakes_dist.model.psf.learnt_beam import LearntBeam
from psnakes_dist.plan.compute import Compute, compute_of
from psnakes_dist.plan.epochs.epoch import Epoch
from psnakes_dist.plan.epochs.listing import Listed, listed_epochs
from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.making import make_plan
from psnakes_dist.plan.maps.header_values import HEADER_KEYS
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.recipe import Recipe, recipe_of
from psnakes_dist.settings.config import MOST_BANDS, Config, OutputSettings, TilingSettings
from psnakes_dist.settings.loading import ConfigLike, load_config, validate
from psnakes_dist.settings.maps import DEPTH_KEYS, MapFile, MapSettings
from psnakes_dist.settings.sources import SpectrumSettings


@dataclass(frozen=True)
class Request:
    """Checked settings. What runs them sees only the records that are made of them here."""

    _config: Config
    compute: Compute
    _learnt: Sequence[LearntBeam] | None = None  # if the beams are another run's
    epochs: tuple[Epoch, ...] = ()  # once they have been read; the settings then have their bands
    left_out: tuple[InputError, ...] = ()  # why the other epochs cannot be used

    @classmethod
    def of(cls, settings: ConfigLike) -> "Request":
        config = load_config(settings)
        return cls(config, compute_of(config.cluster))

    def as_mapping(self) -> dict[str, object]:
        """For JSON, and for `of` in another process."""
        return self._config.as_mapping()

    @property
    def open_keys(self) -> list[str]:
        """The keys of `tiling` that are left to their defaults."""
        tiling = self._config.tiling
        return [key for key in TilingSettings.model_fields if getattr(tiling, key) is None]

    @property
    def is_of_epochs(self) -> bool:
        return bool(self._config.epochs)

    def listed_epochs(self) -> list[Listed]:
        return listed_epochs(self._config)

    def with_epochs(self, epochs: Sequence[Epoch], left_out: Sequence[InputError]) -> "Request":
        models = sorted((own for own in epochs if own.is_model), key=lambda own: own.band)
        if len(models) > MOST_BANDS:
            raise InputError(
                f"The epochs have {len(models)} frequencies. Give {MOST_BANDS} or fewer."
            )
        maps = tuple(validate(MapSettings, own.settings) for own in models)
        config = self._config.model_copy(update={"maps": maps})
        return replace(self, _config=config, epochs=tuple(epochs), left_out=tuple(left_out))

    @property
    def inputs(self) -> list[Path]:
        return self._config.inputs()

    def is_in(self, file: Path) -> bool:
        """Whether a settings file asks for this search."""
        with suppress(InputError):
            return load_config(file).science() == self._config.science()
        return False

    def plan_as_read_by(self, earlier: Recipe, tiling: Mapping[str, object]) -> Plan:
        """With what an earlier run took from the maps' headers, where the settings are silent,
        and with the spectrum and the pixel window that were once the defaults."""
        before, source = validate(Config, earlier.settings), self._config.source
        flat = SpectrumSettings(kind="flat")
        if (source.template, source.spectrum, before.source.spectrum) == ("point", None, flat):
            source = source.model_copy(update={"spectrum": flat})
        maps, kept = list(self._config.maps), []
        for at, old in enumerate(before.maps[: len(maps)]):
            keys = [keys for keys in HEADER_KEYS if not maps[at].given(*keys)]
            from_header = old.beam is None or old.beam.major  # no header names a beam's file
            kept.append({key: getattr(old, key) for key in chain(*keys) if from_header})
            if maps[at].pixel_window is None:
                kept[at]["pixel_window"] = old.pixel_window
            maps[at] = maps[at].model_copy(update=kept[at])
        asked = self._config.model_copy(update={"maps": tuple(maps), "source": source})
        plan = replace(self, _config=asked).plan(tiling)
        # What that run did not find in a header stays unknown.
        config = validate(Config, plan.recipe.settings)
        maps[: len(kept)] = (
            new.model_copy(update=old) for new, old in zip(config.maps, kept, strict=False)
        )
        return replace(plan, recipe=recipe_of(config.model_copy(update={"maps": tuple(maps)})))

    def plan(
        self, tiling: Mapping[str, object] | None = None, layout: Layout | None = None
    ) -> Plan:
        """With the `tiling` of an earlier run for the keys that are open, if that can be had."""
        rest = self._learnt, self.epochs, layout
        if kept := {key: value for key, value in (tiling or {}).items() if key in self.open_keys}:
            given = self._config.tiling
            with suppress(InputError):
                tiled = validate(TilingSettings, given.model_dump(mode="json") | kept)
                return make_plan(self._config.model_copy(update={"tiling": tiled}), *rest)
        return make_plan(self._config, *rest)


def stored_plan(
    recipe: Recipe,
    paths: Mapping[str, str],
    learnt: Sequence[LearntBeam] | None,
    epochs: Sequence[Epoch] = (),
    layout: Layout | None = None,
) -> Plan:
    """`paths` says where each of the recipe's inputs is now."""

    def moved(value: object) -> object:
        if isinstance(value, dict):
            return {key: moved(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(moved, value))
        return paths.get(value, value) if isinstance(value, str) else value

    return make_plan(validate(Config, moved(recipe.settings)), learnt, epochs, layout)


def with_learnt(plan: Plan, learnt: Sequence[LearntBeam]) -> Plan:
    """A plan that had the stated beams, with these."""
    if not any(own.change for own in learnt):
        return replace(plan, learnt=tuple(learnt))
    anew = stored_plan(plan.recipe, {}, learnt, plan.epochs, plan.layout)
    return replace(anew, recipe=plan.recipe, notes=plan.notes)


def on_other_maps(plan: Plan, paths: Sequence[Path], compute: Compute) -> Request:
    """The same search of maps that `write_map` has made in the bands' own pixels and beams."""
    config, maps = validate(Config, plan.recipe.settings), []
    for entry, band, path in zip(config.maps, plan.bands, paths, strict=True):
        changes: dict[str, object] = {"path": path} | dict.fromkeys(
            ("field", "hdu", "ordering", "mask", "footprint", "own_mask", "polarisation")
        )
        changes["beam_fixed_on"] = "grid" if band.flat_image else "sky"
        if (own := band.map.header.depth) and not entry.given(*DEPTH_KEYS):
            name = next(key for key, power in DEPTH_KEYS.items() if power == own.power)
            changes[name] = MapFile(
                path=entry.path,
                field=own.field,
                hdu=own.hdu,
                frame=entry.frame,
                ordering=entry.ordering,
            )
        maps.append(entry.model_copy(update=changes))
    source = config.source.model_copy(update={"population": None})
    return Request(
        config.model_copy(
            update={"maps": tuple(maps), "source": source, "output": OutputSettings()}
        ),
        compute,
        plan.learnt or (),
    )
