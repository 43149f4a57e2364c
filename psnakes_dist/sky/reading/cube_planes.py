"""Which plane of a cube is searched, and where it lies in the file."""

import math
import re
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from psnakes_dist.errors import InputError, Message, Note, Setting
from psnakes_dist.sky.maps.pixels import MapChoice
from psnakes_dist.sky.reading.frequencies import SPECTRAL
from psnakes_dist.sky.reading.headers import number, text
from psnakes_dist.sky.reading.wcs_cards import axis_value

if TYPE_CHECKING:
    from astropy.io import fits

STOKES = dict(enumerate("IQUV", 1)) | {
    -code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), 1)
}


TOTAL_INTENSITY = ("I", "RR", "LL", "XX", "YY")  # of a source that is not polarised


class Cube(NamedTuple):
    """The axes of an HDU. They are numbered from 1, and the first runs fastest."""

    sizes: tuple[int, ...]
    celestial: list[int]
    kinds: dict[int, str]  # of the other axes, and of those that only the header still has

    @classmethod
    def of(cls, header: "fits.Header", shape: tuple[int, ...], celestial: list[int]) -> "Cube":
        others = [axis for axis in range(1, max(len(shape), 9) + 1) if axis not in celestial]
        return cls(shape[::-1], celestial, {n: text(header, f"CTYPE{n}").upper() for n in others})

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a plane."""
        return self.sizes[self.celestial[1] - 1], self.sizes[self.celestial[0] - 1]

    @property
    def planes(self) -> int:
        return math.prod(self.sizes) // math.prod(self.shape)

    def size(self, axis: int) -> int:
        return self.sizes[axis - 1] if axis <= len(self.sizes) else 1

    def stride(self, axis: int) -> int:
        """In values."""
        return math.prod(self.sizes[: axis - 1])

    def axis(self, pattern: str) -> int | None:
        return next((axis for axis, kind in self.kinds.items() if re.match(pattern, kind)), None)

    def indices(self, plane: int) -> dict[int, int]:
        """A plane's place along each of the other axes."""
        places = np.unravel_index(plane, [self.size(axis) for axis in self.kinds], order="F")
        return dict(zip(self.kinds, map(int, places), strict=True))

    def offset(self, plane: int) -> int:
        return sum(index * self.stride(axis) for axis, index in self.indices(plane).items())

    def channel(self, plane: int) -> int | None:
        """None for an image that was cut from a cube, whose channel can no longer be told."""
        unnamed = (n for n, kind in self.kinds.items() if self.size(n) > 1 and kind != "STOKES")
        axis = self.axis(SPECTRAL) or next(unnamed, None)
        return self.indices(plane)[axis] if axis and self.size(axis) > 1 else None


def stokes_of(cube: Cube, header: "fits.Header", plane: int) -> str:
    """Empty if the header does not say, or says it in a way that cannot be trusted."""
    if (axis := cube.axis("STOKES")) is None:
        return ""
    names = [STOKES.get(round(axis_value(header, axis, at)), "") for at in range(cube.size(axis))]
    # By FITS's default for CRPIX, CRVAL = 1 makes the first plane Q. Its writer may have meant I.
    unanchored = number(header, f"CRPIX{axis}") is None and number(header, f"CRVAL{axis}")
    if len(names) > 1 and (unanchored or "" in names or len(set(names)) < len(names)):
        return ""
    return names[cube.indices(plane)[axis]]


def polarised_planes(cube: Cube, header: "fits.Header", plane: int) -> dict[str, int]:
    """Q and U in the same channel. Three or four planes that have no names are I, Q, U and V."""
    if (axis := cube.axis("STOKES")) is None:
        unnamed = not any(kind for axis, kind in cube.kinds.items() if cube.size(axis) > 1)
        return {"Q": 1, "U": 2} if unnamed and cube.planes in (3, 4) else {}
    step = math.prod(cube.size(other) for other in cube.kinds if other < axis)
    first = plane - step * cube.indices(plane)[axis]
    planes = {
        stokes_of(cube, header, at): at for at in range(first, first + step * cube.size(axis), step)
    }
    return {letter: planes[letter] for letter in "QU" if letter in planes}


def choose_plane(cube: Cube, header: "fits.Header", choice: MapChoice, notes: list[Note]) -> int:
    """The plane that `field` numbers or names; by default Stokes I, if there is only one."""
    count, stokes = cube.planes, partial(stokes_of, cube, header)
    field = Setting(f"{choice.key}.field", 0)
    long_axes = {kind for axis, kind in cube.kinds.items() if cube.size(axis) > 1}
    if isinstance(plane := choice.field, int):
        if not 0 <= plane < count:
            raise InputError(f"{choice.path} has planes 0 to {count - 1}, and no {plane}.")
    elif choice.beside is not None and cube.sizes[2:] == (3, 3) and long_axes <= {"", "STOKES"}:
        return 0  # pixell's weights are a matrix of I, Q and U in each pixel, and this is II
    elif count > 4 or long_axes - {"", "STOKES"}:
        raise InputError(
            f"{choice.path} is a cube of {count} planes.", "Choose one, like {}.", field
        )
    elif "STOKES" in long_axes and not stokes(0):
        raise InputError(
            f"The STOKES axis of {choice.path} does not say which plane is which.",
            "Set its CRPIX, CRVAL and CDELT (all 1 for I, Q, U), or choose a plane, like {}.",
            field,
        )
    else:
        names = [stokes(at) or "IQUV"[at] for at in range(count)]
        wanted = plane.upper() if plane else next((n for n in names if n in TOTAL_INTENSITY), "I")
        if count > 1 and wanted not in names and (plane or choice.beside is None):
            raise InputError(
                f"{choice.path} has no field {plane or wanted}. It has: {', '.join(names)}.",
                "Choose one, like {}.",
                field,
            )
        plane = names.index(wanted) if wanted in names else 0
        if count > 1 and choice.field is None:
            taken = f"Of {count} planes, number {plane} is taken as Stokes {names[plane]}."
            notes.append(Message(taken, "For another, set {}.", Setting(field.key)))
    if stokes(plane) not in ("", "I"):
        notes.append(f"The plane that is searched is Stokes {stokes(plane)}.")
    return plane
