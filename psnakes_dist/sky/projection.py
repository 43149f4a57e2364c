"""Lambert's equal-area projection about one point.

It keeps fluxes, white noise and source densities the same all over a patch. What it costs is a
shear of ±θ²/8 at an angle θ from the centre: 0.4% at 10°.
"""

from dataclasses import dataclass

import numpy as np

from psnakes_dist.sky.frames import local_axes, rotate, to_angles


@dataclass(frozen=True)
class Plane:
    """`axes` has the rows x, y and the centre, in ICRS. Plane coordinates are in radians."""

    axes: np.ndarray

    @classmethod
    def facing(cls, vector: np.ndarray) -> "Plane":
        """The plane about `vector`, with x to the east and y to the north."""
        return cls(local_axes(*to_angles(vector)))

    def project(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = np.moveaxis(rotate(self.axes, vectors), -1, 0)
        stretch = np.sqrt(2 / np.maximum(1 + z, 1e-30))
        far = np.where(z < -0.99, 8.0, 0.0)  # the antipode has no direction, and must not come near
        return x * stretch + far, y * stretch + far

    def deproject(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        squared = x**2 + y**2
        shrink = np.sqrt(np.maximum(1 - squared / 4, 0))
        return rotate(self.axes.T, np.stack([x * shrink, y * shrink, 1 - squared / 2], axis=-1))

    def jacobian(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """d(east, north) / d(x, y) in ICRS, at each point."""
        step, here = 1e-6, self.deproject(x, y)
        moves = np.stack([self.deproject(x + step, y), self.deproject(x, y + step)], axis=-1)
        compass = local_axes(*to_angles(here))[..., :2, :]
        return np.einsum("...ij,...jk->...ik", compass, moves - here[..., None]) / step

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
