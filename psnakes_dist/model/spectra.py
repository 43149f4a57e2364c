"""How a source's intensity changes with frequency, in GHz."""

import numpy as np
from scipy import constants

CMB_KELVIN = 2.7255
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k


def power_law(ghz: np.ndarray, index: float) -> np.ndarray:
    return (ghz / 100) ** index


def modified_black_body(ghz: np.ndarray, beta: float, kelvin: float) -> np.ndarray:
    return (ghz / 100) ** (3 + beta) / np.expm1(KELVIN_PER_GHZ * ghz / kelvin)


def cmb_anisotropy(ghz: np.ndarray) -> np.ndarray:
    """mJy/sr for a change ΔT/T of 1."""
    x = KELVIN_PER_GHZ * ghz / CMB_KELVIN
    scale = 2 * (constants.k * CMB_KELVIN) ** 3 / (constants.h * constants.c) ** 2 * 1e29
    return scale * x**4 / (2 * np.sinh(x / 2)) ** 2


def thermal_sz(ghz: np.ndarray) -> np.ndarray:
    """mJy/sr for a Compton parameter y of 1, without relativistic terms."""
    x = KELVIN_PER_GHZ * ghz / CMB_KELVIN
    return cmb_anisotropy(ghz) * (x / np.tanh(x / 2) - 4)


def tabulated(ghz: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Power laws between the entries of a table, or straight lines if it changes sign."""
    if (values > 0).all():
        return np.exp(np.interp(np.log(ghz), np.log(at), np.log(values)))
    return np.interp(ghz, at, values)
