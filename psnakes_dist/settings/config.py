"""All the settings of a run."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from psnakes_dist.catalogue.names import PREFIX
from psnakes_dist.settings.compute import ComputeSettings
from psnakes_dist.settings.maps import MapSettings
from psnakes_dist.settings.masses import MassSettings
from psnakes_dist.settings.methods import SearchSettings, ValidationSettings
from psnakes_dist.settings.quantities import Arcmin
from psnakes_dist.settings.section import Section, Word
from psnakes_dist.settings.sources import SourceSettings
from psnakes_dist.settings.zones import ZoneSettings

SMALLEST_PATCH, LARGEST_PATCH = 32, 4096
MOST_BANDS = 32
_AFTER_THE_SEARCH: Any = {"output": True, "mass": True, "cluster": True, "source": {"population"}}


class TilingSettings(Section):
    """The patches. Each value follows from the map, the beam and the largest source by default."""

    pixel: Arcmin | None = Field(None, description="Of a patch.")
    patch_size: int | None = Field(
        None, ge=SMALLEST_PATCH, le=LARGEST_PATCH, description="Pixels on a side."
    )
    border: int | None = Field(None, ge=4, description="Pixels around the core, on each side.")


class OutputSettings(Section):
    """What is written beside catalogue.fits."""

    formats: tuple[Word[Literal["fits", "ecsv", "csv", "votable", "ds9"]], ...] = ()
    maps: tuple[Word[Literal["snr", "noise", "residual", "model"]], ...] = Field(
        (), description="In the input's own pixels."
    )
    purity: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Cut the catalogue at this expected purity, not at the threshold.",
    )

    prefix: str = Field(PREFIX, description="Of the sources' names.")

    @field_validator("prefix")
    @classmethod
    def _fit_for_names(cls, prefix: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9]([\w.+ -]{0,18}[\w+])?", prefix, re.ASCII):
            raise ValueError("give up to 20 letters, digits, dots or hyphens, like ACT-CL")
        return prefix

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        lists = {
            key: given[key].split(",")
            for key in ("formats", "maps")
            if isinstance(given.get(key), str)
        }
        return given | lists


class Config(Section):
    """The settings of a run, as docs/settings.md lists them."""

    maps: tuple[MapSettings, ...] = Field(min_length=1)
    epochs: bool | None = Field(None, description="The maps are epochs, for light curves.")
    source: SourceSettings = SourceSettings()
    search: SearchSettings = SearchSettings()
    validation: ValidationSettings = ValidationSettings()
    zones: tuple[ZoneSettings, ...] = Field(
        (), max_length=200, description="The first that holds a place applies."
    )
    tiling: TilingSettings = TilingSettings()
    seed: int = Field(0, ge=0, description="Of the snakes' starts and jumps.")
    output: OutputSettings = OutputSettings()
    mass: MassSettings = MassSettings()
    cluster: ComputeSettings = ComputeSettings()

    @model_validator(mode="after")
    def _few_bands(self) -> Self:
        if len(self.maps) > MOST_BANDS and not self.epochs:
            raise ValueError(
                f"maps has {len(self.maps):,} entries. Give at most {MOST_BANDS}. "
                "If they are epochs, use `psnakes lightcurves`"
            )
        return self

    @field_validator("epochs")
    @classmethod
    def _false_is_none(cls, value: bool) -> bool | None:
        return value or None

    def as_mapping(self) -> dict[str, Any]:
        """Every setting, as a settings file would hold it."""
        return self.model_dump(mode="json")

    def science(self) -> dict[str, Any]:
        """The settings that decide the candidates, by dotted key. Files stand as Paths."""
        return dict(flatten(self.model_dump(exclude=_AFTER_THE_SEARCH)))

    def inputs(self) -> list[Path]:
        """The files that the result depends on."""
        return list(dict.fromkeys(v for v in self.science().values() if isinstance(v, Path)))


def flatten(value: object, key: str = "") -> Iterator[tuple[str, object]]:
    """The leaves of nested settings, by dotted key. A list of plain values is one leaf."""
    if isinstance(value, list | tuple) and any(isinstance(item, dict | Path) for item in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        yield key, value
        return
    for name, item in value.items():
        yield from flatten(item, f"{key}.{name}" if key else name)
