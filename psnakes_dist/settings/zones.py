"""The settings of one entry of `zones`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from psnakes_dist.settings.maps import MapFile
from psnakes_dist.settings.methods import SearchSettings, ValidationSettings
from psnakes_dist.settings.quantities import Degrees
from psnakes_dist.settings.section import Section, Word
from psnakes_dist.settings.sources import Priors
from psnakes_dist.sky.geometry.frames import FrameName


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
