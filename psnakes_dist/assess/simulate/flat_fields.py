"""What the simulations of small fields share."""

import numpy as np
from scipy.special import j0

from psnakes_dist.model.sz_profiles import GNFW_EDGE, GnfwTemplate


class Field:
    """The modes of a periodic square. The pixel is in arcmin, and frequencies per arcmin."""

    def __init__(self, size: int, pixel: float):
        self.size, self.pixel = size, pixel
        self.eta_y, self.eta_x = np.fft.fftfreq(size, pixel)[:, None], np.fft.rfftfreq(size, pixel)
        self.eta = np.hypot(self.eta_y, self.eta_x)
        self.radial = np.linspace(0, self.eta.max(), 1500)

    def random(self, power: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A Gaussian field with this radial power, in unit² arcmin²."""
        white = np.fft.rfft2(rng.standard_normal((self.size, self.size)))
        return white * np.sqrt(np.interp(self.eta, self.radial, power)) / self.pixel

    def points(self, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """Points at pixels (x, y), with fluxes in unit arcmin²."""
        down = np.exp(-2j * np.pi * self.pixel * self.eta_y * places[:, 1])
        across = np.exp(-2j * np.pi * self.pixel * places[:, :1] * self.eta_x)
        return (down * fluxes / self.pixel**2) @ across

    def image(self, modes: np.ndarray) -> np.ndarray:
        return np.fft.irfft2(modes, (self.size, self.size))


def gnfw_transform() -> tuple[np.ndarray, np.ndarray]:
    """Frequency times θ500, and the Hankel transform of a cluster of unit Y."""
    r = (np.arange(3000) + 0.5) / 3000 * GNFW_EDGE
    rings, frequency = GnfwTemplate().profile(r) * r, np.r_[0, np.geomspace(2e-3, 10, 800)]
    return frequency, j0(2 * np.pi * np.outer(frequency, r)) @ rings / rings.sum()
