"""The record of one source, as it is added to a patch or taken out of it."""

import math
from typing import NamedTuple

from psnakes_dist.detection.patch.ellipses import Spread


class Blob(NamedTuple):
    """A source as it is subtracted."""

    x: float
    y: float
    radius: float
    flux: float
    # An ellipse has the variances radius² ± plus along x and y, and the covariance cross.
    plus: float = 0.0
    cross: float = 0.0

    @property
    def place(self) -> tuple[float, float]:
        return self.x, self.y

    @property
    def disc(self) -> tuple[float, float, float]:
        """x, y and radius, in pixels."""
        return self.x, self.y, self.radius

    @property
    def is_round(self) -> bool:
        return not (self.plus or self.cross)

    def spread(self, base: float) -> Spread:
        """Of a Gaussian profile with this `base`."""
        mean = base + self.radius**2
        return mean + self.plus, self.cross, mean - self.plus

    def area(self, base: float) -> float:
        """That profile's flux over its peak."""
        xx, xy, yy = self.spread(base)
        return 2 * math.pi * math.sqrt(xx * yy - xy * xy)
