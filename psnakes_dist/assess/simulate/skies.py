"""Simulated maps, each with its truth table and the settings that search it."""

import math
from pathlib import Path

import numpy as np
import yaml
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS

from psnakes_dist.assess.forecast import cmb_spectrum, nisnr, sky_spectrum
from psnakes_dist.assess.simulate.scenarios import SIZE, Scenario
from psnakes_dist.catalogue.writing.writers import encode
from psnakes_dist.compute.memory import free_memory
from psnakes_dist.errors import InputError
from psnakes_dist.model.backgrounds import ColouredBackground, WhiteBackground
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.sky.geometry import frames
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.units import parse_unit
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.writing.ledger import Ledger

MAP, TRUTH, CONFIG = "map.fits", "truth.fits", "config.yaml"
SNR_RANGE = (2.0, 100.0)  # of a sky's sources, whose counts go as (S/N)^−2
LARGEST_NSIDE = 8192


def simulate_sky(
    folder: Path,
    nside: int,
    fwhm_arcmin: float,
    frequency_ghz: float,
    white_uk_arcmin: float,
    count: int,
    seed: int,
) -> Table:
    """Write a full sky of CMB, white noise and point sources, and return its truth table."""
    import healpy

    if not (32 <= nside <= LARGEST_NSIDE and nside & (nside - 1) == 0):
        raise InputError(f"--nside is {nside}. Give a power of 2 from 32 to {LARGEST_NSIDE}.")
    if fwhm_arcmin < 1.5 * healpy.nside2resol(nside, arcmin=True):
        raise InputError(
            f"NSIDE {nside} does not resolve a beam of {fwhm_arcmin:g} arcmin. "
            "Raise --nside or --fwhm."
        )
    rng, sigma = np.random.default_rng(seed), fwhm_arcmin * ARCMIN / FWHM_PER_SIGMA
    lmax, pixels = min(3 * nside - 1, int(5 / sigma)), 12 * nside**2
    make_room(folder, "--nside", 4 * pixels + 50 * count, 17 * pixels + 16 * lmax**2 + 300 * count)
    alm = np.array([1, 1j]) @ rng.standard_normal((2, healpy.Alm.getsize(lmax))) / math.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * math.sqrt(2)
    rms = np.sqrt(cmb_spectrum()(np.arange(lmax + 1))) * healpy.gauss_beam(
        fwhm_arcmin * ARCMIN, lmax
    )
    values = healpy.alm2map(healpy.almxfl(alm, rms), nside)
    values += (
        rng.standard_normal(len(values)) * white_uk_arcmin / healpy.nside2resol(nside, arcmin=True)
    )

    vectors = random_directions(rng, count)
    snr = 1 / rng.uniform(1 / SNR_RANGE[1], 1 / SNR_RANGE[0], count)
    amplitudes = snr / nisnr(sigma, sky_spectrum(sigma, white_uk_arcmin * ARCMIN, cmb=True))
    for vector, amplitude in zip(vectors, amplitudes, strict=True):
        disc = healpy.query_disc(nside, vector, 6 * sigma)
        distance = frames.separation(np.column_stack(healpy.pix2vec(nside, disc)), vector)
        values[disc] += amplitude * np.exp(-0.5 * (distance / sigma) ** 2)
    with files_of(folder).building(MAP) as draft:
        healpy.write_map(draft, values, coord="G", column_units="uK_CMB", dtype=np.float32)

    ra, dec = np.degrees(frames.to_angles(frames.rotate(frames.to_icrs("galactic"), vectors)))
    intensity = parse_unit("uK_CMB").millijansky_per_sr(frequency_ghz * 1e9, 1, 1) or 0.0
    flux = amplitudes * 2 * np.pi * sigma**2 * intensity
    truth = Table(
        {
            "ra": ra,
            "dec": dec,
            "amplitude": amplitudes,
            "flux": flux,
            "radius": np.full(count, sigma / ARCMIN),
            "snr": snr,
        },
        units={"ra": "deg", "dec": "deg", "amplitude": "uK", "flux": "mJy", "radius": "arcmin"},
    )
    entry = {"path": MAP, "fwhm": f"{fwhm_arcmin:g} arcmin", "frequency": f"{frequency_ghz:g} GHz"}
    finish(folder, truth, {"maps": [entry]})
    return truth


def simulate_scenario(folder: Path, scenario: Scenario, count: int, seed: int) -> Table:
    """Write patches of a scenario, as planes of 1′ pixels. Returns their truth."""
    make_room(folder, "--patches", 4 * count * SIZE**2, 12 * count * SIZE**2)
    wcs = flat_wcs(SIZE, 1.0)
    images, truths = zip(
        *(scenario.simulate(np.random.default_rng([seed, n])) for n in range(count)), strict=True
    )
    data = np.array(images, np.float32)
    write_image(folder, MAP, data[0] if count == 1 else data, wcs.to_header())
    truth = vstack(
        [
            Table({"image": np.full(len(rows), n)} | {k: rows[k] for k in rows.dtype.names})
            for n, rows in enumerate(truths)
        ]
    )
    ra, dec = wcs.wcs_pix2world(truth["x"], truth["y"], 0)
    truth.add_columns([ra, dec], names=["ra", "dec"])
    truth["ra"].unit, truth["dec"].unit, truth["radius"].unit = "deg", "deg", "arcmin"

    background = scenario.background
    if isinstance(background, WhiteBackground):
        background = ColouredBackground(1.0, 1.0, background.rms)
    noise = {
        "rms": background.rms,
        "s0": f"{background.s0} arcmin",
        "w_instrument": background.w_instrument,
    }
    density = sum(scenario.counts) / 2 / ((SIZE - 2 * scenario.border) / 60) ** 2
    source = {
        "template": "gaussian",
        "amplitude": list(scenario.amplitude),
        "radius": [f"{radius} arcmin" for radius in scenario.radius],
        "density": f"{density:.4g} /deg2",
    }
    # The paper's template includes the beam, so the one given here is next to nothing.
    finish(
        folder,
        truth,
        {
            "maps": [{"path": MAP, "field": 0, "fwhm": "0.01 arcmin", "noise": noise}],
            "source": source,
        },
    )
    return truth


def flat_wcs(size: int, pixel_arcmin: float) -> WCS:
    """An equal-area projection, so that a flat simulation keeps its fluxes on the sky."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---ZEA", "DEC--ZEA"], [180.0, 30.0]
    wcs.wcs.crpix, wcs.wcs.cdelt = [(size + 1) / 2] * 2, [-pixel_arcmin / 60, pixel_arcmin / 60]
    return wcs


def random_directions(rng: np.random.Generator, count: int) -> np.ndarray:
    """(count, 3): unit vectors, uniform on the sphere."""
    return frames.to_vectors(rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(-1, 1, count)))


def make_room(folder: Path, flag: str, disk_bytes: int, memory_bytes: int) -> None:
    """Check the folder. An earlier simulation in it may be replaced, unless it was edited.

    `flag` is the one that sets how much is needed.
    """
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder as --out.")
    names = [*(path.name for path in folder.glob("map*.fits")), TRUTH, CONFIG]
    files_of(folder).require_replaceable(names)
    for what, needed, free in (
        ("memory", 1.2 * memory_bytes, free_memory()),
        ("disk", disk_bytes, Folder.at(folder).free_bytes()),
    ):
        if needed > free:
            raise InputError(
                f"This simulation needs {needed / 1e6:,.0f} MB of {what}, and {free / 1e6:,.0f} MB "
                f"are free. Lower {flag}."
            )


def files_of(folder: Path) -> Ledger:
    """The record of what simulations have written in a folder."""
    return Ledger(Folder.at(folder), ".psnakes")


def write_image(folder: Path, name: str, image: np.ndarray, header: fits.Header) -> None:
    """Write a map in single precision, over no file but an earlier simulation's own."""
    with files_of(folder).building(name) as draft:
        fits.writeto(draft, image.astype(np.float32, copy=False), header)


def finish(folder: Path, truth: Table, settings: dict[str, object]) -> None:
    """Write the truth table, and the settings that search the maps."""
    files_of(folder).write(TRUTH, encode(truth, TRUTH))
    files_of(folder).write(CONFIG, yaml.safe_dump(settings, sort_keys=False).encode())
