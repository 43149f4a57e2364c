"""What a map has been through besides its beam. Frequencies are in cycles per unit of length."""

import math
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class MapFilter:
    """A round transfer function, level beyond its ends, and modes that were cut out.

    The cuts take |eta| below `round_cut`, and |eta_x| and |eta_y| below theirs. The y axis of those
    lies `angle` radians from +y towards +x.
    """

    eta: tuple[float, ...] = (0.0,)
    values: tuple[float, ...] = (1.0,)
    round_cut: float = 0.0
    x_cut: float = 0.0
    y_cut: float = 0.0
    angle: float = 0.0

    def round_part(self, eta: np.ndarray) -> np.ndarray:
        """The transfer function at each |eta|, without the cuts."""
        return np.interp(eta, self.eta, self.values)

    def beyond_cuts(self, eta_y: np.ndarray, eta_x: np.ndarray) -> np.ndarray:
        """How far each mode lies from the nearest that was cut; below zero if it was itself."""
        along_y = eta_y * math.cos(self.angle) + eta_x * math.sin(self.angle)
        along_x = eta_x * math.cos(self.angle) - eta_y * math.sin(self.angle)
        distance = np.full(along_x.shape, np.inf)
        for eta, cut in (
            (np.hypot(eta_y, eta_x), self.round_cut),
            (along_x, self.x_cut),
            (along_y, self.y_cut),
        ):
            if cut:
                distance = np.minimum(distance, np.abs(eta) - cut)
        return distance

    def on_grid(self, pixel: float, up: float) -> "MapFilter":
        """The filter in pixels, on a grid where the map's y axis lies `up` radians from +y."""
        cuts = self.round_cut * pixel, self.x_cut * pixel, self.y_cut * pixel
        angle = self.angle + up if self.x_cut or self.y_cut else 0.0
        return MapFilter(tuple(np.multiply(self.eta, pixel)), self.values, *cuts, angle)

    def with_round_part(self, eta: np.ndarray, values: np.ndarray) -> "MapFilter":
        return replace(self, eta=tuple(eta.tolist()), values=tuple(values.tolist()))
