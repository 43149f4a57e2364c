"""A background that the settings describe, as a spectrum in a patch's pixels."""

import re
from dataclasses import dataclass

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.io.text_file import read_columns
from psnakes_dist.model.beams import gaussian_transfer
from psnakes_dist.plan.maps.bands import in_map_unit
from psnakes_dist.settings.maps import NoiseSettings, SpectrumFile
from psnakes_dist.settings.quantities import ANGLES
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import ARCMIN


@dataclass(frozen=True)
class TabulatedSpectrum:
    """A `Spectrum` from a table."""

    eta: np.ndarray
    ln_power: np.ndarray

    def __call__(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(eta, self.eta, self.ln_power))


def given_spectrum(noise: NoiseSettings, band: Band, pixel: float) -> TabulatedSpectrum:
    """The sum of the settings' parts of the noise, for a patch whose `pixel` is in radians."""
    eta = np.linspace(0, 0.75, 3001)
    per_radian = eta / pixel
    power = np.zeros_like(eta)  # unit² sr
    if noise.white is not None:
        power += white_level(noise.white, band) ** 2
    if noise.sky is not None:
        beam = np.sqrt(
            band.beam.transfer(per_radian, 0 * eta) * band.beam.transfer(0 * eta, per_radian) + 0j
        )
        power += _read(noise.sky, band, per_radian, beyond=0.0) * np.abs(beam) ** 2
    if noise.observed is not None:
        power += _read(noise.observed, band, per_radian, beyond=None)
    if noise.rms is not None and noise.s0 is not None and noise.w_instrument is not None:
        s0, white = noise.s0 * ARCMIN, noise.w_instrument
        shape = (1 - white) * 2 * np.pi * s0**2 * gaussian_transfer(s0**2, per_radian)
        power += in_map_unit(noise.rms, band, "noise.rms") ** 2 * (
            shape + white * band.map.pixel_area
        )
    if not (power > 0).all():
        raise InputError("The given noise spectrum is zero in places. Add noise.white.")
    return TabulatedSpectrum(eta, np.log(power / pixel**2))


def white_level(amount: str, band: Band) -> float:
    """White noise like `33 uK arcmin`, in the map's unit times radians."""
    found = re.fullmatch(r"(.*?)[\s.*·-]*(arcmin|arcsec|deg|rad)", amount)
    if not found:
        raise InputError(f"noise.white is {amount!r}. Write it like 33 uK arcmin.")
    return in_map_unit(found[1], band, "noise.white") * ANGLES[found[2]] * ARCMIN


def _read(file: SpectrumFile, band: Band, eta: np.ndarray, beyond: float | None) -> np.ndarray:
    table = read_columns(file.path)
    if table.shape[1] == 1 and file.form != "p_eta":
        table = np.c_[np.arange(len(table)), table]
    table = table[table[:, 0] >= (0 if file.form == "p_eta" else 2)]
    if (
        table.shape[1] < 2
        or len(table) < 2
        or (np.diff(table[:, 0]) <= 0).any()
        or (table[:, 1] < 0).any()
    ):
        raise InputError(f"{file.path} needs a rising first column, and powers of 0 or more.")
    at, power = table[:, 0], table[:, 1] * in_map_unit(f"1 {file.unit or ''}", band, "noise") ** 2
    if file.form == "p_eta":
        return np.interp(eta, at / ARCMIN, power * ARCMIN**2, right=beyond)
    if file.form == "dl":
        power = power * 2 * np.pi / (at * (at + 1))
    return np.interp(eta, (at + 0.5) / (2 * np.pi), power, right=beyond)
