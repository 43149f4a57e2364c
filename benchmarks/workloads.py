"""Inputs as people have them, for timing. Each fills a folder, and returns its settings."""

import healpy as hp
import numpy as np
import yaml
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from benchmarks.real_skies import DATA
from benchmarks.skies import ARCMIN, make_sky
from psnakes_dist.assess.simulate.sz_field import simulate_clusters

PLANCK_FWHM, PLANCK_WHITE = 7.22, 33.0
MASKED_DEG, HOLES = 10.0, 400


def clean_sky(folder, nside=2048, sources=6000):
    sky = planck_like(nside, sources)
    return {"maps": [sky.write(folder / "sky.fits")]}


def observed_sky(folder, nside=2048, sources=6000):
    """The same under log-normal dust, with the plane masked, and holes of 2 to 8 beams' radius."""
    sky, rng = planck_like(nside, sources), np.random.default_rng(1)
    height, lmax = np.abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]), 2 * nside
    alm = [1, 1j] @ rng.standard_normal((2, hp.Alm.getsize(lmax)))
    field = hp.alm2map(hp.almxfl(alm, np.hypot(np.arange(lmax + 1), 8) ** -1.35), nside)
    # About 10 µK at the poles, as at 143 GHz.
    dust = 7 * np.exp(0.9 * field / field.std()) / (height + 0.05)
    dust = hp.smoothing(dust, sky.fwhm * ARCMIN, lmax=lmax, iter=0)
    mask = height > np.sin(np.radians(MASKED_DEG))
    for place, radius in zip(rng.normal(size=(HOLES, 3)), rng.uniform(2, 8, HOLES), strict=True):
        mask[hp.query_disc(nside, place / np.linalg.norm(place), radius * sky.fwhm * ARCMIN)] = 0
    hp.write_map(folder / "mask.fits", mask, coord="G", dtype=np.uint8)
    entry = sky.write(folder / "sky.fits", sky.values() + dust)
    return {"maps": [entry | {"mask": str(folder / "mask.fits")}]}


def planck_field(_folder):
    entry = {
        "path": str(DATA / "planck143_R1_n2048_partial.fits.gz"),
        "beam": str(DATA / "Bl_T_R3.01_fullsky_143x143.fits"),
    }
    return {"maps": [entry | {"frequency": "143 GHz", "pixel_window": True}]}


def six_bands(folder, size=1536):
    """Clusters in Planck's high frequencies, over 1,475 deg²."""
    simulate_clusters(folder, size, seed=0)
    return yaml.safe_load((folder / "config.yaml").read_text())


def empty_car(folder, size=8000):
    """White noise in pixels of 0.5′, from the equator southwards."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-0.5 / 60, 0.5 / 60]
    wcs.wcs.crval, wcs.wcs.crpix = [40, 0], [size / 2, 0.75 * size]
    noise = 30 * np.random.default_rng(0).standard_normal((size, size), np.float32)
    fits.writeto(folder / "car.fits", noise, wcs.to_header())
    entry = {"fwhm": "1.4 arcmin", "frequency": "150 GHz", "unit": "uK_CMB"}
    return {"maps": [entry | {"path": str(folder / "car.fits")}]}


def small_image(_folder):
    return {"maps": [str(DATA / "1904-66_SIN.fits")]}


def small_images(folder, count=15):
    """Simulations of one field of 200 pixels, each with 12 sources."""
    wcs, (y, x) = WCS(naxis=2), np.indices((200, 200))
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1 / 60, 1 / 60]
    wcs.wcs.crval, wcs.wcs.crpix = [40, 20], [100.5, 100.5]
    header = wcs.to_header()
    header.update(BUNIT="mJy/beam", BMAJ=2.5 / 60, BMIN=2.5 / 60)
    for number in range(count):
        image = (rng := np.random.default_rng(number)).standard_normal(x.shape)
        for column, row, peak in rng.uniform([10, 10, 3], [190, 190, 20], (12, 3)):
            image += peak * 0.5 ** (((x - column) ** 2 + (y - row) ** 2) / 1.25**2)
        fits.writeto(folder / f"image{number}.fits", image.astype("f4"), header)
    return {"maps": [str(folder / "image0.fits")]}


def crowded_places(folder, count=10_000):
    """One of those, which is one patch, and places all over it."""
    settings, rng = small_images(folder, 1), np.random.default_rng(0)
    wcs = WCS(fits.getheader(folder / "image0.fits"))
    ra, dec = wcs.pixel_to_world_values(*rng.uniform(0, 199, (2, count)))
    Table({"ra": ra, "dec": dec}).write(folder / "places.fits")
    return settings


def planck_like(nside, sources):
    """The beam and the noise keep their size in pixels."""
    scale = 2048 / nside
    return make_sky(nside, PLANCK_FWHM * scale, PLANCK_WHITE * scale, sources, brightest=5000)
