"""Q and U, and how they turn with the axes that they refer to."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.sky.maps.pixels import SkyMap


class Polarised(NamedTuple):
    """Two maps in a band's own pixels."""

    q: SkyMap
    u: SkyMap
    factors: tuple[float, float]  # that give them the band's unit, and U the IAU's sign


def turn_to_north(plane: Plane, vectors: np.ndarray, pole: np.ndarray) -> np.ndarray:
    """What multiplies Q + iU to refer it to the north of `pole`, and no more to the plane's axes.

    The plane's y axis is carried to each direction along a great circle, so it has no pole there.
    """
    _, up, centre = plane.axes
    carried = up - (centre + vectors) * ((vectors @ up) / (1 + vectors @ centre))[..., None]
    north, east = carried @ pole, np.sum(carried * np.cross(pole, vectors), axis=-1)
    return np.exp(2j * np.arctan2(east, north))
