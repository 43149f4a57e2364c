"""The size and the Compton Y of a cluster of a given mass and redshift."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

PIVOT = 6e14  # solar masses
KELVIN_PER_KEV = 1.160451812e7
KEV_POWER = 1.71  # of the temperature, that a mass goes as
ARCMIN_PER_RADIAN = 10800 / np.pi
Redshifts = np.ndarray | float


@dataclass(frozen=True)
class ScalingRelation:
    """E(z)^−β D_A² Y500 = 10⁻⁴ Mpc² Y* (h/0.7)^(α−2) (bias M500/PIVOT)^α, as in Planck 2013 XX.

    The profile's radius is that of the biased mass too, since X-rays calibrated both.
    """

    log_y: float  # log₁₀ Y*
    slope: float  # α
    evolution: float  # β
    scatter: float  # in ln Y
    bias: float  # 1 − b
    cosmology: "FLRW"
    sigma8: float  # which only the mass function depends on
    relativistic: bool  # whether a cluster's spectrum follows its `kev`

    def theta500(self, mass: np.ndarray, z: Redshifts) -> np.ndarray:
        """R500 / D_A in arcmin, where bias M500 = 500 ρ_c(z) (4π/3) R500³.

        Args:
            mass: M500 in solar masses, of any shape.
            z: The redshift.
        """
        density = 500 * self.cosmology.critical_density(z).to_value("solMass/Mpc3")
        return np.cbrt(self.bias * mass / (4 / 3 * np.pi * density)) / self._mpc_per_arcmin(z)

    def y500(self, mass: np.ndarray, z: Redshifts) -> np.ndarray:
        """Y500 in arcmin², by the relation, for M500 in solar masses at the redshift `z`."""
        level = 1e-4 * 10**self.log_y * (self.cosmology.h / 0.7) ** (self.slope - 2)
        growth = self.cosmology.efunc(z) ** self.evolution
        return (
            level * growth * (self.bias * mass / PIVOT) ** self.slope / self._mpc_per_arcmin(z) ** 2
        )

    def kev(self, mass: np.ndarray, z: Redshifts) -> np.ndarray:
        """The temperature, by Arnaud, Pointecouteau & Pratt (2005).

        E(z) bias M500 = 3.84 × 10¹⁴ (0.7/h) (kT / 5 keV)^1.71 solar masses
        """
        scaled = self.cosmology.efunc(z) * self.bias * mass * self.cosmology.h / 0.7
        return 5 * (scaled / 3.84e14) ** (1 / KEV_POWER)

    def _mpc_per_arcmin(self, z: Redshifts) -> np.ndarray:
        return self.cosmology.angular_diameter_distance(z).to_value("Mpc") / ARCMIN_PER_RADIAN
