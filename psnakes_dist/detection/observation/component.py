"""The record of one piece of light, as it is added to a patch or taken out of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.ellipses import Spread


class Component(NamedTuple):
    """A place, a shape and a signed flux in each band, in pixels. A source is one of them, or two.

    With a radius of 0 it is a contaminant: a point among sources of another kind.
    """

    x: float
    y: float
    radius: float
    flux: float
    # An ellipse has the variances radius² ± plus along x and y, and the covariance cross.
    plus: float = 0.0
    cross: float = 0.0
    is_line: bool = False  # whether it is even along its major axis, with the same second moment
    spectrum: tuple[float, ...] = ()  # its flux in each band, over `flux`; () for the one sought

    @property
    def place(self) -> tuple[float, float]:
        return self.x, self.y

    @property
    def disc(self) -> tuple[float, float, float]:
        """x, y and radius."""
        return self.x, self.y, self.radius

    @property
    def is_round(self) -> bool:
        return not (self.plus or self.cross)

    @property
    def is_contaminant(self) -> bool:
        return self.radius == 0

    @property
    def axes(self) -> tuple[float, float]:
        """The minor and the major radius."""
        stretch = math.hypot(self.plus, self.cross)
        return math.sqrt(max(self.radius**2 - stretch, 0.0)), math.sqrt(self.radius**2 + stretch)

    @property
    def half_length(self) -> tuple[float, float]:
        """(x, y) from the middle to the end of a line with these moments; 0 if it is round."""
        half, turn = (
            math.sqrt(6 * math.hypot(self.plus, self.cross)),
            math.atan2(self.cross, self.plus) / 2,
        )
        return half * math.cos(turn), half * math.sin(turn)

    def spread(self, base: float) -> Spread:
        """Of a Gaussian profile with this `base`."""
        mean = base + self.radius**2
        return mean + self.plus, self.cross, mean - self.plus

    def area(self, base: float) -> float:
        """That profile's flux over its peak."""
        xx, xy, yy = self.spread(base)
        return 2 * math.pi * math.sqrt(xx * yy - xy * xy)

    def falloff(self, base: float, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        """That profile at some places, over its peak. It does not wrap around the patch."""
        (xx, xy, yy), dx, dy = self.spread(base), x - self.x, y - self.y
        return np.exp((2 * xy * dx * dy - yy * dx * dx - xx * dy * dy) / (2 * (xx * yy - xy * xy)))


Parts = tuple[Component, ...]  # of one object: its core, and maybe a halo


def as_one(components: Sequence[Component]) -> Component:
    """At the first one's place, with their total flux, and their mean shape by flux."""
    if len(components) == 1:
        return components[0]
    fluxes, shapes = (
        [c.flux for c in components],
        [(c.radius**2, c.plus, c.cross) for c in components],
    )
    size, plus, cross = np.average(shapes, 0, fluxes).tolist()
    return components[0]._replace(radius=math.sqrt(size), flux=sum(fluxes), plus=plus, cross=cross)
