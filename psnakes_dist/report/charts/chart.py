"""A chart, as assets/charts/chart.js reads it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from psnakes_dist.store.folder import Record

# "steps" are a filled histogram, which has one x more than y. "bars" stand on zero.
Kind = Literal["line", "points", "dots", "steps", "bars"]
Colour = Literal["blue", "orange", "green", "grey", "pale"]


class Axis(NamedTuple):
    """An end that is not given is just beyond the data."""

    label: str
    low: float | None = None
    high: float | None = None
    log: bool = False


class Series(NamedTuple):
    kind: Kind
    x: ArrayLike
    y: ArrayLike
    colour: Colour = "blue"
    label: str = ""
    errors: ArrayLike = ()


class Chart(NamedTuple):
    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]

    def record(self) -> Record:
        """For JSON, in which what is not finite is null."""
        axes = {
            name: own._asdict() | dict(zip(("low", "high"), _numbers(own[1:3]), strict=True))
            for name, own in (("x", self.x), ("y", self.y))
        }
        series = [
            own._asdict() | {name: _numbers(getattr(own, name)) for name in ("x", "y", "errors")}
            for own in self.series
        ]
        return {"title": self.title, **axes, "series": series}


def level_line(x: ArrayLike, y: float) -> Series:
    """Across the range of `x`, to guide the eye."""
    return Series("line", [np.min(x), np.max(x)], [y, y], "grey")


def _numbers(values: object) -> list[float | None]:
    return [float(f"{own:.5g}") if np.isfinite(own) else None for own in np.array(values, float)]
