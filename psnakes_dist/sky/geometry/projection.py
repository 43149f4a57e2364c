"""Lambert's equal-area projection about one point.

It keeps fluxes, white noise and source densities the same all over a patch. What it costs is a
shear of ±θ²/8 at an angle θ from the centre: 0.4% at 10°.
"""

from dataclasses import dataclass

import numpy as np

from psnakes_dist.sky.geometry.frames import joined, local_axes, parts_of, rotate, to_angles

NUDGES = 1e-6 * np.eye(3)[1:]  # of x and y, in radians: none, and then one along each


@dataclass(frozen=True)
class Plane:
    """`axes` has the rows x, y and the centre, in ICRS. Plane coordinates are in radians."""

    axes: np.ndarray

    @classmethod
    def facing(cls, vector: np.ndarray) -> "Plane":
        """The plane about `vector`, with x to the east and y to the north."""
        return cls(local_axes(*to_angles(vector)))

    def project(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = parts_of(rotate(self.axes, vectors))
        stretch = np.sqrt(2 / np.maximum(1 + z, 1e-30))
        far = 8.0 * (z < -0.99)  # the antipode has no direction, and must not come near
        return x * stretch + far, y * stretch + far

    def deproject(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        squared = x**2 + y**2
        shrink = np.sqrt(np.maximum(1 - squared / 4, 0))
        return rotate(self.axes.T, joined(x * shrink, y * shrink, 1 - squared / 2))

    def jacobian(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """d(east, north) / d(x, y) in ICRS, at each point."""
        around = self.deproject(np.add.outer(x, NUDGES[0]), np.add.outer(y, NUDGES[1]))
        here, moved = around[..., 0, :], around[..., 1:, :] - around[..., :1, :]
        compass = local_axes(*to_angles(here))[..., :2, :]
        return np.einsum("...ij,...kj->...ik", compass, moved) / NUDGES[0, 1]

    def stretch(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """An area on the sky over that in the plane, at each point."""
        return np.ones(np.shape(x))

    def bearing(self, pole: np.ndarray) -> float:
        """The direction of `pole` at the centre, from +y towards +x."""
        x, y, _ = self.axes @ pole
        return float(np.arctan2(x, y))


@dataclass(frozen=True)
class Grid:
    """A square of `size` pixels of `pixel` radians, centred on a plane."""

    size: int
    pixel: float

    @property
    def half_width(self) -> float:
        return self.size * self.pixel / 2

    def to_pixels(self, offset: np.ndarray) -> np.ndarray:
        return offset * (1 / self.pixel) + (self.size - 1) / 2

    def to_offsets(self, pixels: np.ndarray) -> np.ndarray:
        return (pixels - (self.size - 1) / 2) * self.pixel
