"""Beams from files, as b_ell or as a radial profile, and filters. Angles are in radians."""

from pathlib import Path

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import RoundBeam
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.sky.fits_file import is_fits, open_fits
from psnakes_dist.sky.text_file import read_columns

ELL_NAMES = ("L", "ELL", "ELLS", "MULTIPOLE")
SAMPLES = 1500
LARGEST_RISE = 1.02  # a measured beam that is 1 at the dipole may rise this much beyond it


def read_transfer(path: Path, notes: list[str]) -> RoundBeam:
    """A beam from rows of (ell, b_ell), or of b_ell alone from ell = 0."""
    ell, values = _b_ell(path)
    if values.max() > LARGEST_RISE * values[0]:
        raise InputError(
            f"The b_ell in {path} rises from {values[0]:.3g} to {values.max():.3g} at ell = "
            f"{ell[values.argmax()]:.0f}, so it includes a filter. Give the beam alone, and the "
            "filter as `filter`. Or, if the beam alone is 1 at ell = 0, set beam.filtered=true."
        )
    if not 1 / LARGEST_RISE <= values[0] <= LARGEST_RISE:
        notes.append(
            f"The b_ell starts at {values[0]:.4g}, and is scaled to 1. If that is a filter's "
            "doing, set beam.filtered=true."
        )
    return _beam(ell, values / values[0])


def read_filtered_transfer(path: Path) -> tuple[RoundBeam, MapFilter]:
    """A b_ell that includes a filter, taken as it stands.

    Fluxes depend only on the product. For amplitudes, the beam is Gaussian up to where it has begun
    to fall.
    """
    ell, values = _b_ell(path)
    if not 0.2 < values.max() < 1.1:
        raise InputError(
            f"The b_ell in {path} peaks at {values.max():.3g}. With beam.filtered it is not "
            "scaled: give it so that the beam alone is 1 at ell = 0."
        )
    joint = np.argmax((values < 0.8 * values.max()) & (ell > ell[values.argmax()]))
    beam = np.where(ell < ell[joint], values[joint] ** ((ell / max(ell[joint], 1)) ** 2), values)
    return _beam(ell, beam), _round_filter(
        ell[: joint + 1], values[: joint + 1] / beam[: joint + 1]
    )


def read_filter(path: Path) -> MapFilter:
    """A filter from rows of (ell, transfer), or of the transfer alone from ell = 0."""
    ell, values = _by_ell(path, "")
    if not (values.min() > -0.1 and 0.5 <= values.max() <= 1.5):
        raise InputError(
            f"The filter in {path} runs from {values.min():.3g} to {values.max():.3g}. Give the "
            "share of each mode's amplitude that it lets through, from 0 to about 1."
        )
    return _round_filter(ell, values)


def _round_filter(ell: np.ndarray, values: np.ndarray) -> MapFilter:
    return MapFilter(tuple(np.sqrt(ell * (ell + 1)) / (2 * np.pi)), tuple(np.maximum(values, 0)))


def _by_ell(path: Path, hint: str) -> tuple[np.ndarray, np.ndarray]:
    ell, values = _fits_columns(path) if is_fits(path) else _text_columns(path)
    if (
        (np.diff(ell) <= 0).any()
        or np.abs(ell - np.rint(ell)).max() > 0.5 - 1e-9
        or ell[-1] < 10
        or ell[0] < 0
    ):
        raise InputError(f"The first column of {path} is not a rising list of multipoles.{hint}")
    return ell, values


def _b_ell(path: Path) -> tuple[np.ndarray, np.ndarray]:
    hint = " If it is a radial profile, give it as beam: {profile: FILE, unit: arcmin}."
    ell, values = _by_ell(path, hint)
    # Some files hold zeros for the monopole and dipole.
    kept = (ell > 1) | (values > 0)
    ell, values = ell[kept], values[kept]
    if not values.max() > 0 or values[values.argmax() :].min() > 0.5 * values.max():
        raise InputError(f"The b_ell in {path} does not fall to half. Extend it to higher ell.")
    return ell, values


def _beam(ell: np.ndarray, values: np.ndarray) -> RoundBeam:
    ell, values = _with_tail(ell, values)
    wavenumber = np.sqrt(ell * (ell + 1))
    even = np.linspace(0, wavenumber[-1], SAMPLES)
    # ln b is nearly linear in ell(ell + 1), which lets a coarse table be read without bias.
    if (values > 0).all():
        resampled = np.exp(np.interp(even**2, wavenumber**2, np.log(values)))
    else:
        resampled = np.interp(even, wavenumber, values)
    return RoundBeam(tuple(even / (2 * np.pi)), tuple(resampled))


def read_profile(path: Path, radians_per_unit: float) -> RoundBeam:
    """A beam from rows of (radius, response)."""
    table = read_columns(path)
    if table.shape[1] < 2 or (np.diff(table[:, 0]) <= 0).any() or table[0, 0] < 0:
        raise InputError(f"{path} needs two columns: a rising radius, and the beam's response.")
    radii, response = table[:, 0] * radians_per_unit, table[:, 1]
    if not (response[0] > 0.5 * response.max() > 0 and abs(response[-1]) < 0.05 * response.max()):
        raise InputError(
            f"The profile in {path} must start at its peak and fall below 5% of it. "
            "Give it on a linear scale, not in dB."
        )
    return RoundBeam.from_profile(radii, response)


def _with_tail(ell: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue a table that stops early as a Gaussian, and end one that runs on into nothing."""
    last = np.flatnonzero(np.abs(values) > 1e-6)[-1]
    if last < len(ell) - 1 or values[-1] <= 0:
        return ell[: last + 1], values[: last + 1]
    rate = -np.log(min(values[-1], 0.5)) / ell[-1] ** 2
    beyond = np.linspace(ell[-1], np.sqrt(ell[-1] ** 2 + 14 / rate), 50)[1:]
    tail = values[-1] * np.exp(-rate * (beyond**2 - ell[-1] ** 2))
    return np.r_[ell, beyond], np.r_[values, tail]


def _text_columns(path: Path) -> tuple[np.ndarray, np.ndarray]:
    table = read_columns(path)
    if table.shape[1] == 1 or table[-1, 0] < table[:, 0].max() / 2:
        return np.arange(len(table), dtype=float), table[:, 0]
    return table[:, 0], table[:, 1]


def _fits_columns(path: Path) -> tuple[np.ndarray, np.ndarray]:
    with open_fits(path) as hdus:
        tables = [hdu for hdu in hdus if not hdu.is_image and "NSIDE" not in hdu.header]
        arrays = [hdu.data for hdu in hdus if hdu.is_image and len(hdu.shape) == 1]
        columns = {"B": np.array(arrays[0], float)} if arrays else {}
        if tables:
            data = tables[0].data
            columns = {name.upper(): np.array(data[name], float).ravel() for name in data.names}
    values = next((array for name, array in columns.items() if name not in ELL_NAMES), None)
    if values is None or len(values) < 3 or not np.isfinite(values).all():
        raise InputError(f"{path} holds no b_ell. Give a table with one row for each multipole.")
    ell = next((columns[name] for name in ELL_NAMES if name in columns), np.arange(len(values)))
    return ell.astype(float), values
