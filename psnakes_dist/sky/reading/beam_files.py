"""Beams from files, as b_ell or as a radial profile, and filters. Angles are in radians."""

import re
from pathlib import Path

import numpy as np

from psnakes_dist.errors import InputError, Note, Setting
from psnakes_dist.model.beams import RoundBeam
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.reading.beam_tables import (
    ELL_NAMES,
    RADIUS_NAMES,
    BeamChoice,
    Curve,
    first_curve,
    read_curve,
)

RADIUS_UNITS = {"deg": 60 * ARCMIN, "arcmin": ARCMIN, "arcsec": ARCMIN / 60, "rad": 1.0}
# A beam's FWHM in a map's pixels: what is usual; too little to be meant; odd; too much to be meant.
USUAL_WIDTH, NARROWEST, ODD_WIDTH, WIDEST = 3.0, 0.1, 12.0, 40.0
SAMPLES = 1500
LARGEST_RISE = 1.02  # a measured beam that is 1 at the dipole may rise this much beyond it


def read_transfer(choice: BeamChoice, notes: list[Note], pixel: float | None = None) -> RoundBeam:
    """A beam from rows of (ell, b_ell), or of b_ell alone from ell = 0. `pixel` is the map's."""
    path, (ell, values) = choice.path, _b_ell(choice, pixel, notes)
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


def read_filtered_transfer(choice: BeamChoice, notes: list[Note]) -> tuple[RoundBeam, MapFilter]:
    """A b_ell that includes a filter, taken as it stands.

    Fluxes depend only on the product. For amplitudes, the beam is Gaussian up to where it has begun
    to fall.
    """
    path, (ell, values) = choice.path, _b_ell(choice, None, notes)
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
    ell, values = _by_ell(path, first_curve(path))
    if not (values.min() > -0.1 and 0.5 <= values.max() <= 1.5):
        raise InputError(
            f"The filter in {path} runs from {values.min():.3g} to {values.max():.3g}. Give the "
            "share of each mode's amplitude that it lets through, from 0 to about 1."
        )
    return _round_filter(ell, values)


def _round_filter(ell: np.ndarray, values: np.ndarray) -> MapFilter:
    return MapFilter(tuple(np.sqrt(ell * (ell + 1)) / (2 * np.pi)), tuple(np.maximum(values, 0)))


def _by_ell(path: Path, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
    ell = np.arange(len(curve.values), dtype=float) if curve.axis is None else curve.axis
    if (np.diff(ell) <= 0).any() or ell[-1] < 10 or ell[0] < 0:
        raise InputError(f"The first column of {path} is not a rising list of multipoles.")
    return ell, curve.values


def _b_ell(
    choice: BeamChoice, pixel: float | None, notes: list[Note]
) -> tuple[np.ndarray, np.ndarray]:
    path, curve = choice.path, read_curve(choice, notes)
    _check_is_no_profile(choice, curve, pixel)
    ell, values = _by_ell(path, curve)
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


def read_profile(choice: BeamChoice, unit: str, pixel: float, notes: list[Note]) -> RoundBeam:
    """A beam from rows of (radius, response). `pixel` is the map's."""
    path, curve = choice.path, read_curve(choice, notes)
    if curve.axis is None or (np.diff(curve.axis) <= 0).any() or curve.axis[0] < 0:
        raise InputError(f"{path} needs two columns: a rising radius, and the beam's response.")
    radii, response = curve.axis * RADIUS_UNITS[unit], curve.values
    if not (response[0] > 0.5 * response.max() > 0 and abs(response[-1]) < 0.05 * response.max()):
        raise InputError(
            f"The profile in {path} must start at its peak and fall below 5% of it. "
            "Give it on a linear scale, not in dB."
        )
    width, likely = 2 * _half_point(radii, response), _likely_unit(curve, pixel)
    if likely != unit and not NARROWEST < width / pixel < WIDEST:
        raise InputError(
            f"In {unit}, the profile in {path} has a FWHM of {width / ARCMIN:.3g} arcmin, or "
            f"{width / pixel:.2g} pixels.",
            "Give {}, or {}.",
            Setting(f"{choice.key}.unit", likely),
            Setting("fwhm"),
        )
    return RoundBeam.from_profile(radii, response)


def _half_point(axis: np.ndarray, values: np.ndarray) -> float:
    """Where a curve has fallen to half its peak; its end if it never does."""
    fallen = (values < values.max() / 2) & (np.arange(len(values)) > values.argmax())
    return float(axis[np.argmax(fallen) if fallen.any() else -1])


def _likely_unit(curve: Curve, pixel: float) -> str:
    """Of a profile's radii: the one in which the beam suits the map's pixels best."""
    assert curve.axis is not None
    width = max(2 * _half_point(curve.axis, curve.values), 1e-300) / (USUAL_WIDTH * pixel)
    return min(RADIUS_UNITS, key=lambda unit: abs(np.log(width * RADIUS_UNITS[unit])))


def _check_is_no_profile(choice: BeamChoice, curve: Curve, pixel: float | None) -> None:
    """A profile looks like a b_ell, but for its heading, its steps or the beam that it gives."""
    if curve.axis is None or pixel is None or re.fullmatch(ELL_NAMES, curve.axis_name):
        return
    unit, half = _likely_unit(curve, pixel), _half_point(curve.axis, curve.values)
    cure = "If it is a radial profile, say in what: {} suits this map."
    setting = Setting(f"{choice.key}.unit", unit)
    if re.fullmatch(RADIUS_NAMES, curve.axis_name) or np.median(np.diff(curve.axis)) < 0.999:
        raise InputError(f"The first column of {choice.path} is not multipoles.", cure, setting)
    width = 4 * np.log(2) / max(half, 1.0)
    if width > ODD_WIDTH * pixel and 1 < 2 * half * RADIUS_UNITS[unit] / pixel < ODD_WIDTH:
        raise InputError(
            f"As a b_ell, {choice.path.name} gives a FWHM of {width / ARCMIN:.3g} arcmin, or "
            f"{width / pixel:.0f} pixels.",
            f"{cure} If not, head its first column `ell`.",
            setting,
        )


def _with_tail(ell: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continue a table that stops early as a Gaussian, and end one that runs on into nothing."""
    last = np.flatnonzero(np.abs(values) > 1e-6)[-1]
    if last < len(ell) - 1 or values[-1] <= 0:
        return ell[: last + 1], values[: last + 1]
    rate = -np.log(min(values[-1], 0.5)) / ell[-1] ** 2
    beyond = np.linspace(ell[-1], np.sqrt(ell[-1] ** 2 + 14 / rate), 50)[1:]
    tail = values[-1] * np.exp(-rate * (beyond**2 - ell[-1] ** 2))
    return np.r_[ell, beyond], np.r_[values, tail]
