"""The third thing that a peak can be, beside a source and Gaussian noise: a lump of emission.

Lumps are the background's tail. Their counts fall as a power of S/N, they gather where the residual
is rough, and most are wider than the beam. Sources do none of that, so a run can count its lumps.
The shape of that law is fixed here, from simulated dust. Its height is learnt for each terrain.
"""

import math

import numpy as np

CUT = 4.5  # S/N; every peak above it is among the candidates, and populations are counted from it
TAIL = 5.5  # counts above an S/N fall as this power of it
GATHERING = 2.5  # and rise as this power of the roughness
ROUGHEST = 8.0  # a bright source that is not round makes its own roughness, without bound
# A peak's excess of size, in errors at unit S/N: the mean and the scatter for lumps; the scatter
# that an imperfect beam gives to points; and the share of sources that are as wide as lumps.
LUMP_SIZE, LUMP_SCATTER, POINT_SCATTER, RESOLVED_SHARE = 0.45, 0.22, 0.04, 0.15

# A place's terrain is how many of these its patch's unevenness exceeds; 0 looks Gaussian. But
# where emission has raised the local noise it is the loud one. Compact sources gather there too,
# against the law that they are spread evenly, so they are not counted there.
TERRAINS, LOUD_TERRAIN = (1.0, 1.25, 1.6), 4
USUAL_LUMPS = np.array([0.0, 5e-4, 2e-3, 4e-3, 2e-3])  # above CUT in a beam area, before the data


def terrain_of(unevenness: float, gaussian: np.ndarray | bool) -> np.ndarray:
    return np.where(gaussian, np.searchsorted(TERRAINS, unevenness), LOUD_TERRAIN)


def lump_weight(roughness: np.ndarray | float) -> np.ndarray:
    """Lumps in a beam area of this roughness, over those where it is 1."""
    return np.minimum(roughness, ROUGHEST) ** GATHERING


def ln_lump_density(snr: float, roughness: float, size_excess: float | None) -> float:
    """Per unit S/N and beam area, for a height of 1. A point's `size_excess` is in its errors."""
    snr = max(snr, 2.0)
    ln_density = math.log(lump_weight(roughness) * TAIL / snr) - TAIL * math.log(snr / CUT)
    if size_excess is None:
        return ln_density
    error = 1.2 * math.sqrt(min(max(roughness, 1.0), ROUGHEST))
    wide = _ln_normal(size_excess - LUMP_SIZE * snr, math.hypot(error, LUMP_SCATTER * snr))
    point = _ln_normal(max(size_excess, -5.0), math.hypot(error, POINT_SCATTER * snr))
    source = np.logaddexp(math.log(1 - RESOLVED_SHARE) + point, math.log(RESOLVED_SHARE) + wide)
    return ln_density + wide - float(source)


def _ln_normal(offset: float, sigma: float) -> float:
    return -0.5 * (offset / sigma) ** 2 - math.log(sigma)
