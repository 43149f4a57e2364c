"""The settings of the search, and of the validation."""

from typing import Annotated, Literal

from pydantic import Field

from psnakes_dist.settings.quantities import Arcmin
from psnakes_dist.settings.section import Section, Word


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
