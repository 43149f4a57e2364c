"""A prior in the settings."""

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from psnakes_dist.model import priors
from psnakes_dist.model.prior_table import PriorTable, normalised, tabulate
from psnakes_dist.settings.quantities import Amount
from psnakes_dist.settings.section import Section, Word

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
    def from_short_form(cls, given: Any) -> object:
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
