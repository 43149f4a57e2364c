"""The sources' spectrum in the bands of a survey, and in the units of their maps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from psnakes_dist.detection.observation.inputs import ONE_BAND, Follows
from psnakes_dist.errors import InputError
from psnakes_dist.io.text_file import read_columns
from psnakes_dist.model import spectra
from psnakes_dist.model.band_spectra import BandSpectra
from psnakes_dist.model.bandpasses import Bandpass
from psnakes_dist.model.spectrum_prior import SpectrumPrior, spectrum_prior
from psnakes_dist.settings.sources import SourceSettings, SpectrumSettings
from psnakes_dist.sky.band import Band


@dataclass(frozen=True)
class Emission:
    """The detector measures a positive flux in the first map's unit. These say what that means."""

    sign: float  # of a source in the first map
    spectrum: tuple[float, ...]  # its flux in each map's unit, over that in the first
    nulled: tuple[tuple[float, ...], ...]
    intensity: float | None  # mJy/sr at the reference frequency, for one unit of the first map
    compton: float | None  # y for one unit of the first map, without the sign
    follows: Follows = "exactly"
    of_points: SpectrumPrior = ONE_BAND  # in the maps' units, and with the sign that a patch has
    spectra: BandSpectra | None = None  # where each source has its own
    passes: tuple[Bandpass, ...] = ()  # of the bands, if they have frequencies that matter

    def can_tell_points(self, bands: Sequence[int]) -> bool:
        """Whether these bands tell a point from a small source. One does so only by their signs."""
        return len(bands) > 1 or self.sign * self.spectrum[bands[0]] < 0


def emission_of(source: SourceSettings, bands: Sequence[Band]) -> Emission:
    """The sources' flux in each band over that in the first, and the spectra of contaminants."""
    assert source.spectrum is not None
    sign = -1.0 if source.sign == "negative" else 1.0
    first = bands[0]
    sz = source.spectrum.kind == "sz"
    if any(other.kind == "free" for other in source.null):
        raise InputError("source.null takes spectra that are fixed, such as dust or cmb, not free.")
    if len(source.null) >= len(bands):
        raise InputError(
            f"To null {len(source.null)} spectra takes more than {len(source.null)} bands. "
            "Add maps, or drop source.null."
        )
    if len(bands) == 1 and not (sz or source.reference_frequency or first.bandpass):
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
    passes = [band.bandpass or Bandpass.at(own) for band, own in zip(bands, ghz, strict=True)]

    def seen(spectrum: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.stack([bandpass.mean(spectrum) for bandpass in passes], axis=-1) / units

    reference_ghz = source.reference_frequency or ghz[0]
    span = min(ghz.min(), reference_ghz), max(ghz.max(), reference_ghz)
    intensity = spectrum_of(source.spectrum, span)
    in_maps = seen(intensity)
    if not abs(in_maps[0]) > 0:
        raise InputError("The spectrum is zero in the first map. List another map first.")
    nulled = [seen(spectrum_of(other, (ghz.min(), ghz.max()))) for other in source.null]
    shapes = np.array([in_maps, *nulled]) * units / np.abs(in_maps * units).clip(1e-300)
    if np.linalg.matrix_rank(shapes / np.linalg.norm(shapes, axis=1, keepdims=True), 1e-6) < len(
        shapes
    ):
        raise InputError("Nulling those spectra would null the sources too. Change source.null.")
    reference = intensity(np.array([reference_ghz]))[0]
    prior, is_free = spectrum_prior(passes), source.spectrum.kind == "free"
    in_patch = sign * float(np.sign(in_maps[0]))
    return Emission(
        in_patch,
        tuple((in_maps / in_maps[0]).tolist()),
        tuple(tuple((other / np.abs(other).max()).tolist()) for other in nulled),
        float(reference / in_maps[0]),
        float(sign / abs(in_maps[0])) if sz else None,
        "exactly" if sz else "freely" if is_free else "as a rule",
        prior.in_bands(range(len(bands)), (in_patch if sz else 1.0) / units),
        None
        if sz or len(bands) == 1
        else BandSpectra(prior, tuple(passes), float(reference_ghz), is_free),
        tuple(passes),
    )


def spectrum_of(
    spectrum: SpectrumSettings, span: tuple[float, float]
) -> Callable[[np.ndarray], np.ndarray]:
    """Of GHz, which a table must cover across `span`. The SZ effect's is in mJy/sr for y = 1."""
    if spectrum.kind == "sz":
        kelvin = spectrum.temperature
        return partial(spectra.relativistic_sz, kelvin=kelvin) if kelvin else spectra.thermal_sz
    if spectrum.kind == "cmb":
        return spectra.cmb_anisotropy
    if spectrum.kind == "dust":
        beta, kelvin = spectrum.beta or 1.6, spectrum.temperature or 20.0
        return partial(spectra.modified_black_body, beta=beta, kelvin=kelvin)
    if spectrum.path is None:
        return partial(spectra.power_law, index=spectrum.index or 0.0)
    table = read_columns(spectrum.path, fewest=2)
    table = table[np.argsort(table[:, 0])]
    if (
        table.shape[1] < 2
        or not 0 < table[0, 0] * 0.999 <= span[0] <= span[1] <= table[-1, 0] * 1.001
    ):
        raise InputError(
            f"{spectrum.path} needs rows of GHz and flux, from {span[0]:g} to {span[1]:g} GHz."
        )
    return partial(spectra.tabulated, at=table[:, 0], values=table[:, 1])
