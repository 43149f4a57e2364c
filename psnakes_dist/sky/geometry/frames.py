"""Directions as unit vectors, and celestial frames as rotations."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from astropy.table import Table

ARCMIN = np.pi / 10_800  # radians

FrameName = Literal["galactic", "equatorial", "ecliptic"]

_SPELLINGS: dict[FrameName, tuple[str, ...]] = {
    "galactic": ("g", "gal", "galactic"),
    "equatorial": ("c", "q", "cel", "celestial", "equ", "equatorial", "icrs", "j2000", "fk5"),
    "ecliptic": ("e", "ecl", "ecliptic"),
}
# astropy's Galactic and BarycentricMeanEcliptic (J2000), written out: it is slow to import.
_TO_ICRS = {
    "equatorial": ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)),
    "galactic": (
        (-0.054875657712592396, 0.4941094371927275, -0.8676661375596588),
        (-0.8734370519556164, -0.4448297212232954, -0.19807633727300059),
        (-0.48383507361671574, 0.7469821839866674, 0.45598381368730184),
    ),
    "ecliptic": (
        (0.9999999999999942, 3.289700467897768e-08, -1.0207044751565077e-07),
        (-7.078369026537745e-08, 0.9174821299149584, -0.39777699944404293),
        (8.056213977613187e-08, 0.3977769994440478, 0.9174821299149556),
    ),
}


def frame_named(text: str) -> FrameName | None:
    """The frame that a header or a user means, or None."""
    return next((name for name, words in _SPELLINGS.items() if text.strip().lower() in words), None)


def to_icrs(name: FrameName) -> np.ndarray:
    """The matrix that takes vectors in this frame to ICRS."""
    return np.array(_TO_ICRS[name])


def to_vectors(lon: np.ndarray | float, lat: np.ndarray | float) -> np.ndarray:
    """Unit vectors, along the last axis, from angles in radians."""
    ring = np.cos(lat)
    return joined(ring * np.cos(lon), ring * np.sin(lon), np.sin(lat))


def joined(x: np.ndarray | float, y: np.ndarray | float, z: np.ndarray | float) -> np.ndarray:
    """Vectors along the last axis. Each part is contiguous, which makes sums over many quick."""
    parts = np.empty((3, *np.broadcast(x, y, z).shape))
    parts[0], parts[1], parts[2] = x, y, z
    return parts.transpose(*range(1, parts.ndim), 0)


def parts_of(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x, y and z of vectors that are (..., 3)."""
    return vectors[..., 0], vectors[..., 1], vectors[..., 2]


def directions_of(rows: "np.ndarray | Table | Mapping[str, np.ndarray]") -> np.ndarray:
    """The unit vectors of a table with `ra` and `dec` in degrees."""
    return to_vectors(*(np.radians(np.asarray(rows[name])) for name in ("ra", "dec")))


def to_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude from 0 to 2π, and latitude."""
    x, y, z = parts_of(vectors)
    lon = np.arctan2(y, x)
    return lon + 2 * np.pi * (lon < 0), np.arctan2(z, np.sqrt(x * x + y * y))


def rotate(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a rotation. Unlike BLAS, this rounds a vector alike whatever it is batched with."""
    (x, y, z), outer = parts_of(np.asarray(vectors)), np.multiply.outer
    parts = outer(matrix[:, 0], x)
    parts += outer(matrix[:, 1], y)
    parts += outer(matrix[:, 2], z)
    return parts.transpose(*range(1, parts.ndim), 0)


def local_axes(lon: np.ndarray | float, lat: np.ndarray | float) -> np.ndarray:
    """The rows east, north and outward at a place."""
    cos, sin, ring, up = np.cos(lon), np.sin(lon), np.cos(lat), np.sin(lat)
    axes = np.zeros((*np.broadcast(lon, lat).shape, 3, 3))
    axes[..., 0, 0], axes[..., 0, 1] = -sin, cos
    axes[..., 1, 0], axes[..., 1, 1], axes[..., 1, 2] = -up * cos, -up * sin, ring
    axes[..., 2, 0], axes[..., 2, 1], axes[..., 2, 2] = ring * cos, ring * sin, up
    return axes


def chord(angle: np.ndarray | float) -> np.ndarray:
    """The straight distance between unit vectors that are `angle` radians apart."""
    return 2 * np.sin(np.minimum(angle, np.pi) / 2)


def separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle between unit vectors."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1))


def square_degrees(steradians: float) -> float:
    """An area in deg²."""
    return steradians * math.degrees(1) ** 2
