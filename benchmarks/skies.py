"""Test skies made with healpy alone, and their scoring. Nothing here comes from psnakes."""

from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np
from scipy.spatial import KDTree

CMB_FILE = Path(__file__).parents[1] / "psnakes_dist" / "assess" / "cmb_tt.txt"
ARCMIN = np.radians(1 / 60)
SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


def cmb_cl(lmax):
    """In µK²."""
    ell, dl = np.loadtxt(CMB_FILE).T
    every = np.arange(lmax + 1)
    return (
        np.interp(every, ell, dl, left=0, right=0) * 2 * np.pi / np.maximum(every * (every + 1), 1)
    )


@dataclass
class Sky:
    """A Galactic RING map in µK, and its sources."""

    nside: int
    fwhm: float  # arcmin
    white: float  # µK arcmin
    cmb: np.ndarray
    noise: np.ndarray
    vectors: np.ndarray
    snr: np.ndarray

    @property
    def ideal_error(self):
        """Of the peak amplitude, for the full-sky matched filter with the true spectrum."""
        ell = np.arange(2, 4 * self.nside)
        beam = hp.gauss_beam(self.fwhm * ARCMIN, ell[-1])[2:]
        power = cmb_cl(ell[-1])[2:] * beam**2 + (self.white * ARCMIN) ** 2
        area = 2 * np.pi * (self.fwhm * ARCMIN * SIGMA_PER_FWHM) ** 2
        return np.sum((2 * ell + 1) / (4 * np.pi) * (area * beam) ** 2 / power) ** -0.5

    @property
    def amplitudes(self):
        return self.snr * self.ideal_error

    def sources(self, profile=None):
        """`profile` takes offsets (east, north) in the beam's sigmas. By default it is Gaussian."""
        image, sigma = np.zeros(len(self.cmb)), self.fwhm * ARCMIN * SIGMA_PER_FWHM
        for vector, amplitude in zip(self.vectors, self.amplitudes, strict=True):
            pixels = hp.query_disc(self.nside, vector, (7 if profile is None else 12) * sigma)
            offsets = (np.array(hp.pix2vec(self.nside, pixels)).T - vector) / sigma
            if profile is None:
                image[pixels] += amplitude * np.exp(-0.5 * np.sum(offsets**2, axis=1))
            else:
                east = np.cross([1e-9, 0, 1], vector)
                east /= np.linalg.norm(east)
                image[pixels] += amplitude * profile(
                    offsets @ east, offsets @ np.cross(vector, east)
                )
        return image

    def values(self):
        return self.cmb + self.noise + self.sources()

    def write(self, path, values=None):
        values = self.values() if values is None else values
        hp.write_map(
            path, values, coord="G", column_units="uK_CMB", dtype=np.float32, overwrite=True
        )
        return {"path": str(path), "fwhm": f"{self.fwhm} arcmin", "frequency": "143 GHz"}


def make_sky(nside, fwhm, white, count, brightest=100.0, seed=0, slope=2.0, places=()):
    """CMB, white noise, and power-law sources from S/N 2. Those at `places` have S/N 12 to 40."""
    rng = np.random.default_rng(seed)
    lmax = min(3 * nside - 1, 4500)
    alm = np.array([1, 1j]) @ rng.standard_normal((2, hp.Alm.getsize(lmax))) / np.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    hp.almxfl(alm, np.sqrt(cmb_cl(lmax)) * hp.gauss_beam(fwhm * ARCMIN, lmax), inplace=True)
    cmb = hp.alm2map(alm, nside)
    noise = rng.standard_normal(len(cmb)) * white / hp.nside2resol(nside, arcmin=True)
    vectors = rng.standard_normal((count, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    low, high = 2.0 ** (1 - slope), brightest ** (1 - slope)
    snr = (low + rng.random(count) * (high - low)) ** (1 / (1 - slope))
    if len(places):
        vectors[: len(places)], snr[: len(places)] = places, rng.uniform(12, 40, len(places))
    return Sky(nside, fwhm, white, cmb, noise, vectors, snr)


def poles_and_seam(count=20):
    latitudes = np.r_[90, -90, np.linspace(-80, 80, count)]
    return hp.ang2vec(np.zeros(len(latitudes)), latitudes, lonlat=True)


def catalogue_vectors(table):
    return hp.ang2vec(np.array(table["glon"]), np.array(table["glat"]), lonlat=True).reshape(-1, 3)


def figures(sky, table, visible=None):
    """What the acceptance checks ask. A row is real if a source lies within one FWHM of it."""
    reach, rows, truth = sky.fwhm * ARCMIN, catalogue_vectors(table), KDTree(sky.vectors)
    distance, nearest = truth.query(rows)
    real = distance < reach
    isolated = truth.query(sky.vectors, k=2)[0][:, 1] > 3 * reach
    found = KDTree(rows).query(sky.vectors)[0] < reach
    bright = (sky.snr > 7) & (True if visible is None else visible)
    hits = np.bincount(nearest[real], minlength=len(sky.snr))
    nearest = np.minimum(nearest, len(sky.snr) - 1)
    clean = real & isolated[nearest] & (sky.snr[nearest] > 10)
    measured, error = (np.array(table[name])[clean] for name in ("amplitude", "amplitude_err"))
    true = sky.amplitudes[nearest[clean]]
    return {
        "rows": len(table),
        "complete_isolated": found[bright & isolated].mean(),
        "complete": found[bright].mean(),
        "duplicates": int(np.sum(np.maximum(hits - 1, 0)[isolated])),
        "false": int(np.sum(~real)),
        "false_share": np.mean(~real),
        "false_above_6": int(np.sum(~real & (table["snr"] > 6))),
        "expected_false": float(np.sum(1 - table["probability"])),
        "bias": np.mean(measured / true) - 1,
        "pull_width": np.std((measured - true) / error),
        "position_pull": np.sqrt(
            np.mean((distance[clean] / ARCMIN / table["position_err"][clean]) ** 2) / 2
        ),
        "error_over_ideal": np.median(error) / sky.ideal_error,
        "flagged_extended": np.mean(table["flags"][clean] & 1 > 0),
    }
