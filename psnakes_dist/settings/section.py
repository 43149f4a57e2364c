"""What all sections of the settings have in common."""

from typing import Annotated, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator

Choice = TypeVar("Choice")


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


# One of a few words, in any letter case.
Word = Annotated[Choice, BeforeValidator(_lower)]


class Section(BaseModel):
    """Unknown keys are errors, and a key without a value takes its default."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, given: object) -> object:
        given = cls.from_short_form(given)
        if not isinstance(given, dict):
            return given
        return {
            _lower(key): value
            for key, value in given.items()
            if value is not None or _lower(key) not in cls.model_fields
        }

    @classmethod
    def from_short_form(cls, given: object) -> object:
        """The mapping that a shorter way of writing the section stands for."""
        return given

    def given(self, *names: str) -> list[str]:
        """Those of these keys that have a value."""
        return [name for name in names if getattr(self, name) is not None]
