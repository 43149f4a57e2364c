"""Celestial systems at any equinox, by the rules of the FITS WCS papers."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.sky.geometry.frames import rotate, to_icrs

if TYPE_CHECKING:
    from astropy.coordinates import BaseCoordinateFrame

EQUINOXES = (1800.0, 2200.0)
FIRST_JULIAN = 1984.0  # an earlier equinox means FK4, unless a system is named
EQUATORIAL = ("ICRS", "FK5", "FK4", "FK4-NO-E")


class Reference(NamedTuple):
    """RADESYS and EQUINOX, with each one's default filled in from the other."""

    name: str = "ICRS"
    equinox: float = 2000.0

    @property
    def epoch(self) -> str:
        return f"{'B' if self.name.startswith('FK4') else 'J'}{self.equinox:g}"

    def note(self, kind: str) -> list[str]:
        """Nothing for J2000, which nobody would take for anything else."""
        if self.epoch == "J2000" or kind not in ("equatorial", "ecliptic"):
            return []
        name = self.name if kind == "equatorial" else kind
        return [f"Positions are {name} of {self.epoch}, and are converted to ICRS."]


def reference_of(name: str, equinox: str, origin: str) -> Reference:
    """From the two as they are written. Either may be empty, and `name` may be like B1950."""
    name = name.strip().upper().replace("_", "-")
    if re.fullmatch(r"[BJ]\d{4}(\.\d*)?", name):
        name, equinox = "", name
    found = re.fullmatch(r"([BJ]?)\s*([-+\d.E]*\d\.?)", equinox.strip().upper() or "0")
    try:
        letter, year = (found[1], float(found[2])) if found else ("", np.nan)
    except ValueError:
        letter, year = "", np.nan
    if year in (0, -1):  # what programs write for "unknown"
        return Reference(name or "ICRS", 1950.0 if name.startswith("FK4") else 2000.0)
    if not EQUINOXES[0] <= year <= EQUINOXES[1]:
        raise InputError(f"{origin} has the equinox {equinox}. Set it to a year, like 2000.")
    besselian = letter == "B" or (not letter and year < FIRST_JULIAN)
    return Reference(name or ("FK4" if besselian else "FK5"), year)


@dataclass(frozen=True)
class System:
    """A rotation, and the constant part of aberration that FK4 positions include (up to 0.34″)."""

    to_icrs: np.ndarray
    e_terms: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def into_icrs(self, vectors: np.ndarray) -> np.ndarray:
        return rotate(self.to_icrs, self._shifted(vectors, -1.0))

    def out_of_icrs(self, vectors: np.ndarray) -> np.ndarray:
        return self._shifted(rotate(self.to_icrs.T, vectors), 1.0)

    def _shifted(self, vectors: np.ndarray, sign: float) -> np.ndarray:
        if not self.e_terms.any():
            return vectors
        along = np.einsum("...i,i->...", vectors, self.e_terms)[..., None]
        return vectors + sign * (self.e_terms - along * vectors)


def system_of(kind: str, reference: Reference) -> System:
    """`kind` is galactic, supergalactic, ecliptic, or equatorial with a name in EQUATORIAL."""
    if kind == "galactic":
        return System(to_icrs("galactic"))
    if kind == "ecliptic" and reference.epoch == "J2000":
        return System(to_icrs("ecliptic"))
    if kind == "equatorial" and reference.name == "ICRS":
        return System(to_icrs("equatorial"))
    from astropy import coordinates as c

    if kind == "supergalactic":
        return _measured(c.Supergalactic())
    equatorial = {"FK5": c.FK5, "FK4": c.FK4, "FK4-NO-E": c.FK4NoETerms}
    frame = c.BarycentricMeanEcliptic if kind == "ecliptic" else equatorial[reference.name]
    return _measured(frame(equinox=reference.epoch))


def _measured(frame: "BaseCoordinateFrame") -> System:
    """From where astropy takes the six ends of the axes: a rotation is odd, and a shift is even."""
    from astropy.coordinates import SkyCoord

    ends = SkyCoord([0, 90, 0, 180, 270, 0], [0, 0, 90, 0, 0, -90], unit="deg", frame=frame)
    ahead, behind = np.hsplit(ends.icrs.cartesian.xyz.value, 2)
    left, _, right = np.linalg.svd(ahead - behind)
    shift = -(left @ right).T @ (ahead + behind).sum(axis=1) / 4
    return System(left @ right, shift * (np.abs(shift).max() > 1e-9))
