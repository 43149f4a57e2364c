"""Where an image's pixels lie: on the sky, and in the plane that it was projected onto."""

import math
import threading
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from psnakes_dist.sky.geometry.frames import to_angles, to_vectors
from psnakes_dist.sky.geometry.systems import System

if TYPE_CHECKING:
    from astropy.wcs import WCS

CYLINDRICAL = ("CAR", "CEA", "MER", "CYP")
ZENITHAL = ("SIN", "TAN", "TPV", "ARC", "ZEA", "STG", "ZPN", "AZP", "SZP", "AIR")
_wcslib = threading.Lock()  # one WCS object must not be used by two threads


@lru_cache(maxsize=32)
def _parse(cards: str) -> "WCS":
    from astropy.io.fits import Header
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return WCS(Header.fromstring(cards))


@dataclass(frozen=True, eq=False)
class PixelGrid:
    """Columns and rows count from 0. Directions are ICRS unit vectors.

    The flat coordinates are the projection's own, in radians, turned so that y runs up a column.
    At the reference point they are offsets on the sky, with x to the east if y is to the north.
    """

    cards: str  # the two-axis WCS
    shape: tuple[int, int]
    system: System

    def is_like(self, other: "PixelGrid") -> bool:
        return (self.cards, self.shape) == (other.cards, other.shape) and np.array_equal(
            self.system.to_icrs, other.system.to_icrs
        )

    @property
    def projection(self) -> str:
        return str(_parse(self.cards).wcs.ctype[0][5:8])

    @property
    def reference_latitude_deg(self) -> float:
        wcs = _parse(self.cards).wcs
        return float(wcs.crval[wcs.lat])

    @property
    def holds_its_reference(self) -> bool:
        return bool(np.all(np.abs(self._reference - self._middle) <= self._middle + 1))

    def directions(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Where pixels point; NaN for those off the sky."""
        if not np.size(column):
            return np.zeros((*np.shape(column), 3))
        column, row = self._wrapped(column, row, self._reference)
        with _wcslib:
            wcs = _parse(self.cards)
            world = np.radians(wcs.all_pix2world(column, row, 0))
        return self.system.into_icrs(to_vectors(world[wcs.wcs.lng], world[wcs.wcs.lat]))

    def places(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The column and the row in each direction, with their fractions; NaN if it has none."""
        angles = np.degrees(to_angles(self.system.out_of_icrs(vectors)))
        if not angles.size:
            return angles[0], angles[1]
        with _wcslib:
            wcs = _parse(self.cards)
            column, row = wcs.all_world2pix(*angles[:: 1 - 2 * wcs.wcs.lng], 0, quiet=True)
        return self._wrapped(column, row, self._middle)

    def is_repeat(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Whether pixels lie in the overlap of an image that goes more than once round the sky."""
        if self._period is None:
            return np.zeros(np.shape(column), bool)
        return np.abs(self._turns(column, row, self._middle) - 1e-8) > 0.5

    def flat(self, column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (a, b), (c, d) = self.to_flat
        column, row = column - self._reference[0], row - self._reference[1]
        return a * column + b * row, c * column + d * row

    def unflat(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (a, b), (c, d) = np.linalg.inv(self.to_flat)
        return a * x + b * y + self._reference[0], c * x + d * y + self._reference[1]

    @cached_property
    def to_flat(self) -> np.ndarray:
        """d(x, y) / d(column, row)."""
        cos, sin = math.cos(self._column_bearing), math.sin(self._column_bearing)
        return np.array([[cos, -sin], [sin, cos]]) @ self._to_projection

    @cached_property
    def north(self) -> float:
        """The direction of the system's north at the reference point, from +y towards +x."""
        # On a pole, and in other projections, imagers take the projection's y axis for north.
        turned = self.projection in ZENITHAL and abs(self.reference_latitude_deg) < 90
        pole = math.radians(_parse(self.cards).wcs.lonpole) if turned else math.pi
        return math.pi - pole - self._column_bearing

    @cached_property
    def _to_projection(self) -> np.ndarray:
        with _wcslib, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wcs = _parse(self.cards)
            return np.radians(wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]])

    @property
    def _column_bearing(self) -> float:
        return math.atan2(*self._to_projection[:, 1])

    @cached_property
    def _reference(self) -> np.ndarray:
        return np.array(_parse(self.cards).wcs.crpix) - 1

    @property
    def _middle(self) -> np.ndarray:
        return (np.array(self.shape[::-1]) - 1) / 2

    @cached_property
    def _period(self) -> float | None:
        """Of a cylindrical projection's x, which wcslib knows only within half of it from 0."""
        if self.projection not in CYLINDRICAL:
            return None
        wcs = _parse(self.cards).wcs
        given = {(axis - 1, order): value for axis, order, value in wcs.get_pv()}
        return 2 * math.pi * (given.get((wcs.lat, 2), 1.0) if self.projection == "CYP" else 1.0)

    def _turns(self, column: np.ndarray, row: np.ndarray, origin: np.ndarray) -> np.ndarray:
        per_column, per_row = self._to_projection[0] / self._period
        return per_column * (column - origin[0]) + per_row * (row - origin[1])

    def _wrapped(
        self, column: np.ndarray, row: np.ndarray, origin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same places on the sky, within half a turn of `origin`."""
        if self._period is None:
            return column, row
        turns = self._turns(column, row, origin)
        # Rounding must not push a pixel on the seam over it.
        excess = turns - np.clip(turns - np.rint(turns), -0.5 + 1e-12, 0.5 - 1e-12)
        across, up = np.linalg.inv(self._to_projection)[:, 0] * self._period
        return column - excess * across, row - excess * up
