"""The settings that say what is sought."""

import re
from numbers import Real
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from psnakes_dist.model.scaling import KELVIN_PER_KEV
from psnakes_dist.model.templates import PROFILE_RADII, Template, sample_profile
from psnakes_dist.settings.priors import PriorSettings
from psnakes_dist.settings.quantities import (
    Arcmin,
    FilePath,
    Gigahertz,
    Kelvin,
    PerSquareDegree,
)
from psnakes_dist.settings.section import Section, Word

ELECTRONS_KEV = (0.01, 100.0)


class ProfileSettings(Section):
    """A template as a table. A template object becomes one."""

    r: tuple[float, ...] = Field(min_length=3, description="In source radii, rising.")
    brightness: tuple[float, ...]

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if len(self.r) != len(self.brightness) or list(self.r) != sorted(set(self.r)):
            raise ValueError("r must rise, and have one brightness each")
        return self

    def profile(self, r: np.ndarray) -> np.ndarray:
        return np.interp(r, self.r, self.brightness, right=0.0)


class Priors(Section):
    """What a zone may change about the sources."""

    amplitude: PriorSettings | None = Field(
        None, description="By default, a power law scaled to the noise."
    )
    radius: PriorSettings | None = Field(
        None, description="Before the beam. By default even in ln radius, around the beam's size."
    )
    density: PerSquareDegree | None = Field(None, description="By default, learnt from the map.")


class SpectrumSettings(Section):
    """How flux changes with frequency. A word is a kind, and a number is a spectral index."""

    kind: Word[Literal["free", "flat", "index", "dust", "sz", "cmb", "table"]]
    index: float | None = Field(
        None, ge=-20, le=20, description="Flux goes as frequency to this power."
    )
    beta: float | None = Field(
        None, gt=0, le=10, description="Of dust's modified black body; by default 1.6."
    )
    temperature: Kelvin | None = Field(
        None, description="Of dust, by default 20 K; or of the electrons, for sz."
    )
    path: FilePath | None = Field(None, description="A text file of GHz and flux.")

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if isinstance(given, str) and re.fullmatch(r"[-+]?[\d.]+", given.strip()):
            given = float(given)
        if isinstance(given, dict):
            implied = {"index": "index", "beta": "dust", "temperature": "dust", "path": "table"}
            kinds = [kind for key, kind in implied.items() if given.get(key) is not None]
            if "kev" in str(given.get("temperature")).lower():
                kinds.insert(0, "sz")
            return {"kind": kinds[0]} | given if kinds else given
        return (
            {"kind": "index", "index": given}
            if isinstance(given, Real)
            else {"kind": given}
            if isinstance(given, str)
            else given
        )

    @model_validator(mode="after")
    def _right_keys(self) -> Self:
        given = set(self.given("index", "beta", "temperature", "path"))
        needed = {"index": {"index"}, "table": {"path"}}.get(self.kind, set())
        allowed = {"dust": {"beta", "temperature"}, "sz": {"temperature"}}.get(self.kind, needed)
        if not needed <= given <= allowed:
            raise ValueError(
                "index goes with the kind index, beta with dust, temperature with dust or sz, and "
                "path with table"
            )
        kev = (self.temperature or 0) / KELVIN_PER_KEV
        if (kev and (self.kind == "sz") != (ELECTRONS_KEV[0] < kev)) or kev > ELECTRONS_KEV[1]:
            raise ValueError("give dust a temperature like 20K, and sz one like 5keV, up to 100")
        return self


class SourceSettings(Priors):
    """The sources."""

    template: Word[Literal["point", "gaussian", "beta", "gnfw"]] | ProfileSettings = "point"
    beta: float = Field(2 / 3, gt=0.4, le=5, description="Of the beta model.")
    spectrum: SpectrumSettings | None = Field(
        None, description="By default sz for gnfw, free for points in several bands, and else flat."
    )
    null: tuple[SpectrumSettings, ...] = Field(
        (), description="Spectra that the filter must not respond to."
    )
    reference_radius: Arcmin = Field(2.4, description="Of clusters' y0_fixed and snr_fixed.")
    reference_frequency: Gigahertz | None = Field(
        None, description="Of `flux`; by default the first map's."
    )
    subtract: tuple[Literal["auto"] | FilePath, ...] = Field(
        ("auto",),
        description=(
            "Point sources to take out first: tables or run folders; auto finds them, for sz."
        ),
    )
    population: FilePath | None = Field(
        None, description="A finished run, whose learnt populations are used as they are."
    )
    sign: Word[Literal["positive", "negative"]] = Field(
        "positive", description="Negative finds the opposite of a source."
    )

    @classmethod
    def from_short_form(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        given = {
            "null" if key in (None, "none") else key: value for key, value in given.items()
        }  # YAML's null
        single = (
            key
            for key in ("null", "subtract")
            if not isinstance(given.get(key), list | tuple | None)
        )
        return given | {key: [given[key]] for key in single}

    @field_validator("subtract")
    @classmethod
    def _catalogues_of_runs(cls, value: tuple[str | Path, ...]) -> tuple[str | Path, ...]:
        return tuple(
            item / "catalogue.fits" if isinstance(item, Path) and item.is_dir() else item
            for item in value
        )

    @field_validator("template", mode="before")
    @classmethod
    def _tabulate_template(cls, value: object) -> object:
        if isinstance(value, Template) and not isinstance(value, ProfileSettings):
            return {"r": PROFILE_RADII.tolist(), "brightness": sample_profile(value).tolist()}
        return value
