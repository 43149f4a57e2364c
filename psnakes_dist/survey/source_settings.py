"""The settings that say what is sought, and where they differ across the sky."""

import re
from collections.abc import Callable
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from psnakes_dist.model import priors
from psnakes_dist.model.prior_table import PriorTable, normalised, tabulate
from psnakes_dist.model.templates import PROFILE_RADII, Template, sample_profile
from psnakes_dist.sky.frames import FrameName
from psnakes_dist.survey.map_settings import MapFile
from psnakes_dist.survey.quantities import (
    Amount,
    Arcmin,
    Degrees,
    FilePath,
    Gigahertz,
    Kelvin,
    PerSquareDegree,
)
from psnakes_dist.survey.section import Section, Word

# The keys that each kind of prior needs, and those that it may have.
PRIOR_KEYS = {
    "fixed": ({"value"}, set()),
    "uniform": ({"lower", "upper"}, set()),
    "exponential": ({"scale"}, {"lower", "upper"}),
    "gaussian": ({"mean", "sigma"}, {"lower", "upper"}),
    "power_law": ({"slope", "lower", "upper"}, set()),
    "table": ({"values", "ln_pdf"}, set[str]()),
}
_PRIORS: dict[str, Callable[..., priors.Prior]] = {
    "fixed": lambda value: priors.UniformPrior(value, value),
    "uniform": priors.UniformPrior,
    "exponential": priors.ExponentialPrior,
    "gaussian": priors.GaussianPrior,
    "power_law": priors.PowerLawPrior,
}


class PriorSettings(Section):
    """A prior. A pair is uniform, one value is fixed, and a prior object becomes a table."""

    prior: Word[Literal["fixed", "uniform", "exponential", "gaussian", "power_law", "table"]]
    value: Amount | None = None
    lower: Amount | None = None
    upper: Amount | None = None
    scale: Amount | None = None
    mean: Amount | None = None
    sigma: Amount | None = None
    slope: float | None = None
    values: tuple[float, ...] | None = None
    ln_pdf: tuple[float, ...] | None = None

    @classmethod
    def from_short_form(cls, given: Any) -> Any:
        if isinstance(given, dict | cls):
            return given
        if isinstance(given, priors.Prior):
            table = tabulate(given, "given")
            return {
                "prior": "table",
                "values": table.knots.tolist(),
                "ln_pdf": table.ln_density.tolist(),
            }
        if isinstance(given, list | tuple) or np.ndim(given) > 0:
            if len(given) != 2:
                raise ValueError("a uniform prior is a pair, lowest first")
            return {"prior": "uniform", "lower": given[0], "upper": given[1]}
        return {"prior": "fixed", "value": given}

    @model_validator(mode="after")
    def _right_keys(self) -> Self:
        needed, allowed = PRIOR_KEYS[self.prior]
        if not needed <= set(self._keys()) <= needed | allowed:
            optional = f", and may have {' and '.join(sorted(allowed))}" if allowed else ""
            raise ValueError(f"the {self.prior} prior takes {', '.join(sorted(needed))}{optional}")
        values = list(self.values or ())
        if (
            len(values) != len(self.ln_pdf or ())
            or values != sorted(set(values))
            or self.values == ()
        ):
            raise ValueError("values must rise, and have one ln_pdf each")
        return self

    def _keys(self) -> list[str]:
        return self.given(*type(self).model_fields)[1:]

    def table(self, read: Callable[[str], float], name: str) -> PriorTable:
        """The prior, with its amounts converted by `read`. A table's values stay as they are."""

        if self.prior == "table":
            return normalised(np.array(self.values), np.array(self.ln_pdf))
        given = {key: getattr(self, key) for key in self._keys()}
        numbers = {key: value if key == "slope" else read(value) for key, value in given.items()}
        return tabulate(_PRIORS[self.prior](**numbers), name)


class ProfileSettings(Section):
    """A template as a table. A template object becomes one."""

    r: tuple[float, ...] = Field(min_length=3, description="In source radii, rising.")
    brightness: tuple[float, ...]

    @model_validator(mode="after")
    def _aligned(self) -> Self:
        if len(self.r) != len(self.brightness) or list(self.r) != sorted(set(self.r)):
            raise ValueError("r must rise, and have one brightness each")
        return self

    def profile(self, r: Any) -> Any:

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

    kind: Word[Literal["flat", "index", "dust", "sz", "cmb", "table"]]
    index: float | None = Field(
        None, ge=-20, le=20, description="Flux goes as frequency to this power."
    )
    beta: float | None = Field(
        None, gt=0, le=10, description="Of dust's modified black body; by default 1.6."
    )
    temperature: Kelvin | None = Field(None, description="Of dust; by default 20 K.")
    path: FilePath | None = Field(None, description="A text file of GHz and flux.")

    @classmethod
    def from_short_form(cls, given: Any) -> Any:
        if isinstance(given, str) and re.fullmatch(r"[-+]?[\d.]+", given.strip()):
            given = float(given)
        if isinstance(given, dict):
            implied = {"index": "index", "beta": "dust", "temperature": "dust", "path": "table"}
            kinds = [kind for key, kind in implied.items() if given.get(key) is not None]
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
        if (
            not needed
            <= given
            <= (needed | {"beta", "temperature"} if self.kind == "dust" else needed)
        ):
            raise ValueError(
                "index goes with the kind index, beta and temperature with dust, and path with "
                "table"
            )
        return self


class SourceSettings(Priors):
    """The sources."""

    template: Word[Literal["point", "gaussian", "beta", "gnfw"]] | ProfileSettings = "point"
    beta: float = Field(2 / 3, gt=0.4, le=5, description="Of the beta model.")
    spectrum: SpectrumSettings | None = Field(
        None, description="By default sz for gnfw, and else flat."
    )
    null: tuple[SpectrumSettings, ...] = Field(
        (), description="Spectra that the filter must not respond to."
    )
    reference_frequency: Gigahertz | None = Field(
        None, description="Of `flux`; by default the first map's."
    )
    subtract: tuple[Literal["auto"] | FilePath, ...] = Field(
        ("auto",),
        description=(
            "Point sources to take out first: tables or run folders; auto finds them, for sz."
        ),
    )
    sign: Word[Literal["positive", "negative"]] = Field(
        "positive", description="Negative finds the opposite of a source."
    )

    @classmethod
    def from_short_form(cls, given: Any) -> Any:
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
    def _catalogues_of_runs(cls, value: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(
            item / "catalogue.fits" if isinstance(item, Path) and item.is_dir() else item
            for item in value
        )

    @field_validator("template", mode="before")
    @classmethod
    def _tabulate_template(cls, value: Any) -> Any:
        if isinstance(value, Template) and not isinstance(value, ProfileSettings):
            return {"r": PROFILE_RADII.tolist(), "brightness": sample_profile(value).tolist()}
        return value


class SearchSettings(Section):
    """The 2-D search."""

    snakes_per_beam: float = Field(1.0, gt=0, le=100, description="Snakes in each beam area.")
    jumps: bool = Field(True, description="Whether snakes may tunnel out of a well.")
    jump_length: Arcmin | None = Field(None, description="By default, three peak widths.")


class ValidationSettings(Section):
    """How peaks are weighed and accepted."""

    evidence: Word[Literal["exact", "laplace"]] = "exact"
    phi: Annotated[float, Field(gt=0)] | Word[Literal["golden", "integral"]] = Field(
        1.0, description="Laplace's tuning parameter."
    )
    position_prior: Word[Literal["uniform", "delta"]] = "uniform"
    threshold: float = Field(
        1.0, gt=0, description="The odds to beat: the cost of a false row over a missed one."
    )


class DiscSettings(Section):
    lon: Degrees
    lat: Annotated[Degrees, Field(ge=-90, le=90)]
    radius: Annotated[Degrees, Field(gt=0)]


class ZoneSettings(Section):
    """A region with settings of its own. What it leaves out is as elsewhere."""

    name: str = ""
    latitude: tuple[Degrees, Degrees] | None = Field(None, description="A band, lowest first.")
    disc: DiscSettings | None = None
    frame: Word[FrameName] = Field("galactic", description="Of latitude and disc.")
    labels: MapFile | None = Field(None, description="A map of whole numbers.")
    label: int | None = Field(None, description="The zone's number in that map.")
    source: Priors = Priors()
    search: SearchSettings | None = None
    validation: ValidationSettings | None = None

    @model_validator(mode="after")
    def _one_region(self) -> Self:
        if self.given("latitude", "disc", "labels", "label") not in (
            ["latitude"],
            ["disc"],
            ["labels", "label"],
        ):
            raise ValueError("give one region: latitude; or disc; or labels and label")
        if self.latitude and not -90 <= self.latitude[0] < self.latitude[1] <= 90:
            raise ValueError("latitude runs from the lowest to the highest, within ±90 deg")
        return self
