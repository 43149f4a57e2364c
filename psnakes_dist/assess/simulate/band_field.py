"""A simulated field in several bands, with synchrotron sources and dusty ones."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.ndimage import map_coordinates

from psnakes_dist.assess.forecast import cmb_spectrum
from psnakes_dist.assess.simulate.flat_fields import Field
from psnakes_dist.assess.simulate.skies import finish, flat_wcs, make_room, write_image
from psnakes_dist.model import spectra
from psnakes_dist.model.beams import FWHM_PER_SIGMA, gaussian_transfer
from psnakes_dist.sky.geometry.frames import ARCMIN


class Survey(NamedTuple):
    pixel: float  # arcmin
    ghz: tuple[float, ...]
    fwhm: tuple[float, ...]  # arcmin
    white: tuple[float, ...]  # µK arcmin
    knee: float  # the multipole below which the atmosphere outgrows that
    beams_each: float  # of the sharpest band, for each source above S/N 2


PLANCK = Survey(
    1.7,
    (30, 44, 70, 100, 143, 217, 353, 545, 857),
    (32.29, 27.94, 13.08, 9.66, 7.22, 4.90, 4.92, 4.67, 4.22),
    (150, 162, 210, 77.4, 33, 46.8, 154, 808, 19_100),
    0.0,
    600,
)
GROUND = Survey(0.5, (93, 145, 225), (2.0, 1.4, 1.1), (12, 12, 30), 2500.0, 200)
# Galactic dust, the infrared background and synchrotron emission: a spectrum, C_ell in µK² at
# ell = 1000 and 353 GHz (30 GHz for the last), and its slope.
DUSTS, SYNCHROTRON = ((1.55, 19.6, 0.003, -2.6), (1.3, 12.0, 0.003, -1.0)), (-1.0, 2e-5, -2.6)
SLOPES = (1.1, 1.8)  # of each population's counts above an S/N
BRIGHTEST, MARGIN = 500.0, 30  # S/N; and pixels at the edges that have no source


def simulate_bands(
    survey: Survey, folder: Path, size: int, seed: int, variability: float = 0.0
) -> Table:
    """Write the maps, and return the truth.

    Its `snr` is that of the ideal filter for the source's own spectrum, and `ideal_reading` is what
    that filter reads at its place. Each band's flux is off the spectrum by a share `variability`.
    """
    ghz, rng, field = (
        np.array(survey.ghz, float),
        np.random.default_rng(seed),
        Field(size, survey.pixel),
    )
    make_room(folder, "--size", 4 * len(ghz) * size**2, 90 * len(ghz) * size**2)
    beams = gaussian_transfer((np.c_[list(survey.fwhm)] / FWHM_PER_SIGMA) ** 2, field.radial)
    parts = _noise_parts(survey, field.radial, beams)
    precision = _inverse(np.einsum("pae,pbe->eab", parts, parts))
    through = (precision * beams.T[:, :, None]).T  # (band of the data, band of the source, eta)
    normal = np.trapezoid(2 * np.pi * field.radial * through * beams[:, None], field.radial)

    count = round((size * survey.pixel / min(survey.fwhm)) ** 2 / 1.133 / survey.beams_each)
    places, dusty = rng.uniform(MARGIN, size - MARGIN, (count, 2)), rng.random(count) < 0.6
    index, fluxes = _spectra(ghz, dusty, rng)
    fluxes *= np.exp(variability * rng.standard_normal(fluxes.shape))
    snr = np.minimum(2 * rng.random(count) ** (-1 / np.take(SLOPES, dusty)), BRIGHTEST)
    fluxes *= (snr / np.sqrt(np.sum(fluxes @ normal * fluxes, axis=1)))[:, None]

    def at_modes(curve: np.ndarray) -> np.ndarray:
        return np.interp(field.eta, field.radial, curve)

    modes = np.array(
        [
            field.points(places, own) * at_modes(beam)
            for own, beam in zip(fluxes.T, beams, strict=True)
        ]
    )
    for part in parts:
        white = field.random(np.ones_like(field.radial), rng)
        for band in np.flatnonzero(part.any(axis=1)).tolist():
            modes[band] += white * at_modes(part[band])
    readings, wcs, maps = np.zeros(count), flat_wcs(size, survey.pixel), []
    for band, (frequency, fwhm) in enumerate(zip(survey.ghz, survey.fwhm, strict=True)):
        filtered = field.image(
            np.sum(
                [own * at_modes(gain) for own, gain in zip(modes, through[:, band], strict=True)],
                axis=0,
            )
        )
        readings += fluxes[:, band] * map_coordinates(filtered, places.T[::-1], order=5) / snr
        header = wcs.to_header()
        header["BUNIT"] = "MJy/sr"
        write_image(folder, name := f"map{frequency}.fits", field.image(modes[band]) / 1e9, header)
        maps.append({"path": name, "fwhm": f"{fwhm} arcmin", "frequency": f"{frequency} GHz"})

    ra, dec = wcs.wcs_pix2world(*places.T, 0)
    in_bands = {
        f"flux_{own}": flux * ARCMIN**2 for own, flux in zip(survey.ghz, fluxes.T, strict=True)
    }
    truth = Table(
        {
            "ra": ra,
            "dec": dec,
            "flux": fluxes[:, 0] * ARCMIN**2,
            "snr": snr,
            "ideal_reading": readings,
            "dusty": dusty,
            "spectral_index": index,
        }
        | in_bands,
        units={"ra": "deg", "dec": "deg"} | dict.fromkeys(["flux", *in_bands], "mJy"),
    )
    finish(folder, truth, {"maps": maps})
    return truth


def _noise_parts(survey: Survey, eta: np.ndarray, beams: np.ndarray) -> list[np.ndarray]:
    """Independent fields, each as the root of its power in mJy/sr arcmin, at (band, eta)."""
    ghz, ell = np.array(survey.ghz, float), np.maximum(2 * np.pi * eta / ARCMIN, 20)
    microkelvin, index, level, slope = _microkelvin(ghz), *SYNCHROTRON
    skies = [(microkelvin, cmb_spectrum()(ell))]
    skies.append(
        ((ghz / 30) ** index * _microkelvin(np.array(30.0)), level * (ell / 1000) ** slope)
    )
    for beta, kelvin, level, slope in DUSTS:
        spectrum = spectra.modified_black_body(np.r_[ghz, 353], beta, kelvin)
        skies.append(
            (
                spectrum[:-1] / spectrum[-1] * _microkelvin(np.array(353.0)),
                level * (ell / 1000) ** slope,
            )
        )
    parts = [beams * np.outer(spectrum, np.sqrt(power) / ARCMIN) for spectrum, power in skies]
    white, air = microkelvin * survey.white, (survey.knee / np.maximum(ell, 300)) ** 1.75
    parts.append(0.8 * np.outer(white, air))  # most of the atmosphere is common to the bands
    return parts + [np.outer(own, np.hypot(1, 0.6 * air)) for own in np.diag(white)]


def _spectra(
    ghz: np.ndarray, dusty: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The index of each source, NaN if its spectrum is curved; and its (source, band) spectrum."""
    index = np.where(dusty, rng.normal(3.3, 0.45, len(dusty)), rng.normal(-0.6, 0.35, len(dusty)))
    fluxes = (ghz / 150) ** index[:, None]
    if ghz.max() > 300:  # a power law no longer does for dust
        for at in np.flatnonzero(dusty):
            fluxes[at] = spectra.modified_black_body(
                ghz, rng.uniform(1.3, 2), 10 * 3.5 ** rng.random()
            )
        index[dusty] = np.nan
    return index, fluxes


def _inverse(covariance: np.ndarray) -> np.ndarray:
    errors = np.sqrt(np.einsum("eaa->ea", covariance))
    scales = errors[:, :, None] * errors[:, None]
    return np.asarray(np.linalg.inv(covariance / scales) / scales)


def _microkelvin(ghz: np.ndarray) -> np.ndarray:
    """In mJy/sr."""
    return spectra.cmb_anisotropy(ghz) * 1e-6 / spectra.CMB_KELVIN
