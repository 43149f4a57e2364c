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
    return np.stack(
        np.broadcast_arrays(ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)), axis=-1
    )


def directions_of(rows: "np.ndarray | Table | Mapping[str, np.ndarray]") -> np.ndarray:
    """The unit vectors of a table with `ra` and `dec` in degrees."""
    return to_vectors(*(np.radians(np.asarray(rows[name])) for name in ("ra", "dec")))


def to_angles(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude from 0 to 2π, and latitude."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    lon = np.arctan2(y, x)
    return lon + 2 * np.pi * (lon < 0), np.arctan2(z, np.sqrt(x * x + y * y))


def rotate(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Apply a rotation. Unlike BLAS, this rounds a vector alike whatever it is batched with."""
    return np.einsum("ij,...j->...i", matrix, vectors)


def local_axes(lon: np.ndarray | float, lat: np.ndarray | float) -> np.ndarray:
    """The rows east, north and outward at a place."""
    east, north = to_vectors(lon + np.pi / 2, 0 * lat), to_vectors(lon, lat + np.pi / 2)
    return np.stack([east, north, to_vectors(lon, lat)], axis=-2)


def chord(angle: np.ndarray | float) -> np.ndarray:
    """The straight distance between unit vectors that are `angle` radians apart."""
    return 2 * np.sin(np.minimum(angle, np.pi) / 2)


def separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angle between unit vectors."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1))


def square_degrees(steradians: float) -> float:
    return steradians * math.degrees(1) ** 2
