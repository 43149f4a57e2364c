"""What every kind of map offers."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np

from psnakes_dist.errors import Note
from psnakes_dist.io.fits_file import Column
from psnakes_dist.sky.geometry.grid_tiling import GridTiling
from psnakes_dist.sky.geometry.projection import Plane
from psnakes_dist.sky.geometry.tiling import Tiling

if TYPE_CHECKING:
    from astropy.io import fits


class Pixels(NamedTuple):
    """Pixels of a map: their place in its file, and their position and area in a plane."""

    place: np.ndarray
    x: np.ndarray
    y: np.ndarray
    area: np.ndarray


@dataclass(frozen=True)
class MapChoice:
    """A file, and what the user says about it in place of its header."""

    path: Path
    field: int | str | None = None
    hdu: int | str | None = None
    frame: str | None = None
    ordering: str | None = None
    key: str = "maps.0"  # where in the settings these are given
    beside: "SkyMap | None" = None  # the map that it goes with, whose WCS or frame may serve


class HeaderBeam(NamedTuple):
    """FWHMs and the position angle, in degrees."""

    major: float
    minor: float
    angle: float  # NaN if it matters, and the header has none
    origin: str  # the cards as they stand, for messages
    notes: tuple[str, ...] = ()  # for when it is used


class HeaderFrequency(NamedTuple):
    number: float
    hz: float | None  # None if it names no unit, and the number is no frequency in Hz
    origin: str


class OwnDepth(NamedTuple):
    """Values beside a map's own, in the same pixels, whose `power` is a variance."""

    name: str
    power: int
    column: Column
    hdu: int
    field: int | str


class OwnMask(NamedTuple):
    """An extension MASK, in the same pixels."""

    column: Column
    from_ccddata: bool  # whether astropy is known to have written it, so that 1 is a bad pixel


class Stokes(NamedTuple):
    """What a file says of polarisation."""

    own: str = ""  # the parameter of the values that were opened, if the file names it
    places: dict[str, tuple[int, int | str | None]] = {}  # noqa: RUF012 (HDU and field of Q and U)
    convention: str = ""  # POLCCONV
    on_axis: bool = False  # whether the planes lie along a STOKES axis


@dataclass(frozen=True)
class Header:
    """What a file says about its values."""

    unit: str
    beam: HeaderBeam | None
    frequency: HeaderFrequency | None
    fields: tuple[str, ...] = ()
    assumptions: list[Note] = field(default_factory=list)
    depth: OwnDepth | None = None
    instrument: Literal["interferometer", "dish"] | None = None
    stokes: Stokes = field(default_factory=Stokes)
    mask: OwnMask | None = None
    mission: str = ""  # the CMB experiment that made a HEALPix map, if its cards say
    mjd: float | None = None  # when it was observed

    @property
    def frequency_hz(self) -> float | None:
        return self.frequency and self.frequency.hz


class SkyMap(Protocol):
    """One field of a map file. Directions are ICRS unit vectors; angles are in radians."""

    @property
    def column(self) -> Column: ...

    @property
    def header(self) -> Header: ...

    @property
    def frame(self) -> str: ...

    @property
    def to_icrs(self) -> np.ndarray: ...

    @property
    def pixel_area(self) -> float: ...

    @property
    def spacing(self) -> float:
        """The widest gap between rows of pixels."""

    @property
    def description(self) -> str: ...

    def pixel_variance(self) -> float:
        """The second moment of a pixel along one axis."""

    def width(self) -> float:
        """The side of the square that holds the map."""

    def tile(self, core: float) -> tuple[Tiling | GridTiling, np.ndarray]:
        """A tiling, and those of its tiles that may hold data."""

    def pixels_in(self, plane: Plane, half_width: float) -> Pixels:
        """The pixels within a square about the plane's centre."""

    def above(self, vector: np.ndarray) -> np.ndarray:
        """A direction that lies along the map's y axis from this one."""

    def index_at(self, vectors: np.ndarray) -> np.ndarray:
        """The place in the file of the pixel in each direction, or −1."""

    def directions_at(self, index: np.ndarray) -> np.ndarray:
        """Those of the pixels at these places in the file; NaN off the sky."""

    def areas_at(self, index: np.ndarray) -> np.ndarray:
        """Theirs; 0 if they repeat others."""

    def same_pixels(self, other: "SkyMap") -> bool: ...

    def headers_like(self, unit: str) -> "list[fits.Header]":
        """Those of a file with the same pixels, whose data follow the last."""

    def records_like(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What that file holds for some pixels."""


def sample(sky_map: SkyMap, vectors: np.ndarray) -> np.ndarray:
    """The map's value in each direction; NaN where it has none."""
    return values_at(sky_map, sky_map.index_at(vectors))


def values_at(sky_map: SkyMap, index: np.ndarray) -> np.ndarray:
    """NaN where the index is −1."""
    if index.min(initial=0) >= 0:
        return sky_map.column.read(index)
    return np.where(index >= 0, sky_map.column.read(np.maximum(index, 0)), np.nan)
