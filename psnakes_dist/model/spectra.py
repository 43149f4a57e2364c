"""How a source's intensity changes with frequency, in GHz."""

import numpy as np
from scipy import constants
from scipy.special import roots_genlaguerre

CMB_KELVIN = 2.7255
KELVIN_PER_GHZ = constants.h * 1e9 / constants.k
ELECTRON_KELVIN = constants.m_e * constants.c**2 / constants.k
_PLANCK_SCALE = 2 * (constants.k * CMB_KELVIN) ** 3 / (constants.h * constants.c) ** 2 * 1e29


def power_law(ghz: np.ndarray, index: float) -> np.ndarray:
    """(ν / 100 GHz)^index."""
    return (ghz / 100) ** index


def modified_black_body(ghz: np.ndarray, beta: float, kelvin: float) -> np.ndarray:
    """(ν / 100 GHz)^(3+β) / (exp(hν/kT) − 1), for dust at this temperature."""
    return (ghz / 100) ** (3 + beta) * _occupation(KELVIN_PER_GHZ * ghz / kelvin)


def cmb_anisotropy(ghz: np.ndarray) -> np.ndarray:
    """The intensity in mJy/sr of a change ΔT/T of 1 in the CMB.

    2 (kT)³ / (hc)² · x⁴ eˣ / (eˣ − 1)², where x = hν/kT
    """
    x = KELVIN_PER_GHZ * ghz / CMB_KELVIN
    return _PLANCK_SCALE * x**4 / (2 * np.sinh(x / 2)) ** 2


def thermal_sz(ghz: np.ndarray) -> np.ndarray:
    """The intensity in mJy/sr of a Compton parameter y of 1, without relativistic terms.

    cmb_anisotropy · (x coth(x/2) − 4)
    """
    x = KELVIN_PER_GHZ * ghz / CMB_KELVIN
    return cmb_anisotropy(ghz) * (x / np.tanh(x / 2) - 4)


def relativistic_sz(ghz: np.ndarray, kelvin: float) -> np.ndarray:
    """The same for electrons of this temperature: one Thomson scattering, integrated exactly."""
    theta, (cosine, share) = kelvin / ELECTRON_KELVIN, np.polynomial.legendre.leggauss(16)
    energy, electrons = roots_genlaguerre(24, 0.5)  # kinetic, over kT
    gamma = 1 + theta * energy[:, None, None]
    electrons = electrons[:, None, None] * gamma * np.sqrt(gamma + 1)  # Maxwell-Jüttner
    beta = np.sqrt(1 - gamma**-2)
    # One photon's direction is in the sky's frame, and the other's in the electron's.
    closing = 1 - beta * cosine[:, None]
    at_rest = (cosine[:, None] - beta) / closing
    phase = 3 / 8 * (1 + at_rest**2 * cosine**2 + (1 - at_rest**2) * (1 - cosine**2) / 2)
    rate = electrons / electrons.sum() * closing * phase * np.outer(share, share) / 2
    x, shift = KELVIN_PER_GHZ * ghz / CMB_KELVIN, gamma**2 * closing * (1 + beta * cosine)
    change = (
        _occupation(np.multiply.outer(x, shift.ravel())) - _occupation(x)[:, None]
    ) @ rate.ravel()
    return _PLANCK_SCALE * x**3 * change / theta


def _occupation(x: np.ndarray) -> np.ndarray:
    return np.exp(-x) / -np.expm1(-x)


def tabulated(ghz: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Power laws between the entries of a table, or straight lines if it changes sign."""
    if (values > 0).all():
        return np.exp(np.interp(np.log(ghz), np.log(at), np.log(values)))
    return np.interp(ghz, at, values)
