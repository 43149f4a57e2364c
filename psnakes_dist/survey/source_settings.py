"""The settings that say what is sought, and where they differ across the sky."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from psnakes_dist.model import priors
from psnakes_dist.model.prior_table import PriorTable, normalised, tabulate
from psnakes_dist.model.templates import PROFILE_RADII, Template, sample_profile
from psnakes_dist.sky.frames import FrameName
from psnakes_dist.survey.map_settings import MapFile
from psnakes_dist.survey.quantities import Amount, Arcmin, Degrees, PerSquareDegree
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
        if isinstance(given, list | tuple) or getattr(given, "ndim", 0):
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
        """The prior, with its amounts converted by `read`. A table's values are taken as they are."""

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
        None, description="Before the beam. Not for point sources."
    )
    density: PerSquareDegree | None = Field(None, description="By default, learnt from the map.")


class SourceSettings(Priors):
    """The sources."""

    template: Word[Literal["point", "gaussian"]] | ProfileSettings = "point"
    spectrum: Word[Literal["flat"]] = Field("flat", description="Across the bands.")
    sign: Word[Literal["positive", "negative"]] = Field("positive", description="Peaks, or dips.")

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
