"""The sources' spectrum in the bands of a survey, and in the units of their maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model import spectra
from psnakes_dist.settings.sources import SourceSettings, SpectrumSettings
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.text_file import read_columns


@dataclass(frozen=True)
class Emission:
    """The detector measures a positive flux in the first map's unit. These say what that means."""

    sign: float  # of a source in the first map
    spectrum: tuple[float, ...]  # its flux in each map's unit, over that in the first
    nulled: tuple[tuple[float, ...], ...]
    intensity: float | None  # mJy/sr at the reference frequency, for one unit of the first map
    compton: float | None  # y for one unit of the first map, without the sign


def emission_of(source: SourceSettings, bands: Sequence[Band]) -> Emission:
    assert source.spectrum is not None
    sign, first, sz = (
        -1.0 if source.sign == "negative" else 1.0,
        bands[0],
        source.spectrum.kind == "sz",
    )
    if len(source.null) >= len(bands):
        raise InputError(
            f"To null {len(source.null)} spectra takes more than {len(source.null)} bands. "
            "Add maps, or drop source.null."
        )
    if len(bands) == 1 and not sz and source.reference_frequency is None:
        return Emission(sign, (1.0,), (), first.intensity, None)
    if len(bands) == 1 and sz and first.unit.kind == "compton_y":
        return Emission(sign, (1.0,), (), None, 1.0)
    for index, band in enumerate(bands):
        if band.frequency_hz is None or band.intensity is None:
            raise InputError(
                f"The spectrum needs the frequency and the unit of {band.name}. "
                f"Set maps.{index}.frequency and maps.{index}.unit."
            )
    ghz = np.array([band.frequency_hz for band in bands], float) / 1e9
    units = np.array([band.intensity for band in bands], float)
    in_maps = intensities(source.spectrum, ghz) / units
    if not abs(in_maps[0]) > 0:
        raise InputError("The spectrum is zero in the first map. List another map first.")
    nulled = [intensities(other, ghz) / units for other in source.null]
    shapes = np.array([in_maps, *nulled]) * units / np.abs(in_maps * units).clip(1e-300)
    if np.linalg.matrix_rank(shapes / np.linalg.norm(shapes, axis=1, keepdims=True), 1e-6) < len(
        shapes
    ):
        raise InputError("Nulling those spectra would null the sources too. Change source.null.")
    reference = intensities(source.spectrum, np.array([source.reference_frequency or ghz[0]]))[0]
    return Emission(
        sign * float(np.sign(in_maps[0])),
        tuple((in_maps / in_maps[0]).tolist()),
        tuple(tuple((other / np.abs(other).max()).tolist()) for other in nulled),
        float(reference / in_maps[0]),
        float(sign / abs(in_maps[0])) if sz else None,
    )


def intensities(spectrum: SpectrumSettings, ghz: np.ndarray) -> np.ndarray:
    """The spectrum at these frequencies. For the SZ effect it is in mJy/sr for y = 1."""
    if spectrum.kind == "sz":
        return spectra.thermal_sz(ghz)
    if spectrum.kind == "cmb":
        return spectra.cmb_anisotropy(ghz)
    if spectrum.kind == "dust":
        return spectra.modified_black_body(ghz, spectrum.beta or 1.6, spectrum.temperature or 20.0)
    if spectrum.path is None:
        return spectra.power_law(ghz, spectrum.index or 0.0)
    table = read_columns(spectrum.path, fewest=2)
    table = table[np.argsort(table[:, 0])]
    if (
        table.shape[1] < 2
        or not 0 < table[0, 0] * 0.999 <= ghz.min() <= ghz.max() <= table[-1, 0] * 1.001
    ):
        raise InputError(
            f"{spectrum.path} needs rows of GHz and flux, from {ghz.min():g} to {ghz.max():g} GHz."
        )
    return spectra.tabulated(ghz, table[:, 0], table[:, 1])
