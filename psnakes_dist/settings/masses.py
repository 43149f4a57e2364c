"""The settings of `psnakes mass`."""

from typing import Self

from pydantic import Field, model_validator

from psnakes_dist.settings.section import Section


class CosmologySettings(Section):
    """One that astropy has by name, or else a flat one. A bare name serves too."""

    name: str | None = Field(None, description="Like Planck18 or WMAP9.")
    h0: float | None = Field(None, ge=10, le=200, description="In km/s/Mpc; by default 70.")
    om0: float | None = Field(None, gt=0, le=1, description="By default 0.3.")
    sigma8: float = Field(0.81, ge=0.3, le=1.5, description="For the mass function.")
    w0: float | None = Field(None, ge=-3, le=0, description="Of dark energy; by default −1.")

    @classmethod
    def from_short_form(cls, given: object) -> object:
        return {"name": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.name and self.given("h0", "om0", "w0"):
            raise ValueError("give a name; or h0, om0 and w0")
        return self


class MassSettings(Section):
    """The relation of Y500 to M500. The defaults are those of Planck's cluster catalogues."""

    log_y: float = Field(-0.19, ge=-3, le=3, description="log10 of its height.")
    slope: float = Field(1.79, ge=1, le=3)
    evolution: float = Field(0.66, ge=-5, le=5, description="The power of E(z).")
    scatter: float = Field(0.173, ge=0, le=1, description="In ln Y.")
    bias: float = Field(1.0, ge=0.3, le=2, description="1 − b: hydrostatic over true mass.")
    relativistic: bool = Field(True, description="Give each cluster its own mass's temperature.")
    cosmology: CosmologySettings = CosmologySettings()
