"""Flat skies that break the model, made with numpy alone, and their scoring.

Pixels are 1′ in an equal-area projection, values are in mJy/beam, and lengths are in pixels.
"""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

SIGMA_PER_FWHM = 1 / np.sqrt(8 * np.log(2))
MATCH, MARGIN = 0.8, 20  # a row is true within this many FWHM; pixels left out along the edges


@dataclass
class FlatSky:
    image: np.ndarray
    places: np.ndarray  # (x, y)
    fluxes: np.ndarray
    fwhm: float
    ideal_error: float = np.nan  # of the filter that knows the background's 2-D spectrum

    @property
    def wcs(self):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---ZEA", "DEC--ZEA"], [60.0, -20.0]
        wcs.wcs.crpix, wcs.wcs.cdelt = [(len(self.image) + 1) / 2] * 2, [-1 / 60, 1 / 60]
        return wcs

    def write(self, path, fwhm=None):
        """Returns the map's settings. The header states `fwhm`, by default the true one."""
        header = self.wcs.to_header()
        header.update(
            BUNIT="mJy/beam", BMAJ=(fwhm or self.fwhm) / 60, BMIN=(fwhm or self.fwhm) / 60
        )
        fits.writeto(path, self.image.astype(np.float32), header, overwrite=True)
        return {"path": str(path)}


class Modes:
    """A periodic square that is larger than the sky, so that the sky is not periodic."""

    def __init__(self, size, fwhm, seed):
        self.size, self.fwhm, self.rng = size, fwhm, np.random.default_rng(seed)
        self.shape = (size + size // 4,) * 2
        self.y, self.x = np.fft.fftfreq(self.shape[0])[:, None], np.fft.rfftfreq(self.shape[1])
        self.eta = np.hypot(self.y, self.x)
        self.beam = np.exp(-2 * (np.pi * fwhm * SIGMA_PER_FWHM * self.eta) ** 2)

    def image(self, modes):
        return np.fft.irfft2(modes, self.shape)

    def noise(self, power):
        return self.image(np.fft.rfft2(self.rng.standard_normal(self.shape)) * np.sqrt(power))

    def unit_field(self, power):
        field = self.noise(power * (self.eta > 0))
        return field / field.std()

    def ideal_error(self, power):
        weights = np.where(self.x > 0, 2, 1) / np.prod(self.shape)
        return np.sum(weights * self.beam) / np.sqrt(np.sum(weights * self.beam**2 / power))

    def sources(self, faintest, beams_each=150, slope=2.3, brightest=300):
        """Places, and fluxes in a power law that ends `brightest` times above its start."""
        count = round(self.size**2 / (1.133 * self.fwhm**2 * beams_each))
        share = self.rng.uniform(brightest ** (1 - slope), 1, count)
        return self.rng.uniform(0, self.size, (count, 2)), faintest * share ** (1 / (1 - slope))

    def painted(self, places, fluxes, transfer=None):
        """Sources whose peaks are their fluxes."""
        transfer = self.beam if transfer is None else transfer
        down = np.exp(-2j * np.pi * self.y * places[:, 1]) * fluxes
        modes = down @ np.exp(-2j * np.pi * places[:, :1] * self.x)
        return self.image(modes * transfer) / self.image(transfer)[0, 0]

    def sky(self, image, places, fluxes, ideal_error=np.nan):
        return FlatSky(image[: self.size, : self.size], places, fluxes, self.fwhm, ideal_error)


def dust_of(modes, kind):
    """Log-normal, and before the beam.

    Its kind is plain `clouds`; `filaments`, along the zeros of a second field; or `caustics`, where
    a smooth flow has piled it up.
    """
    dust = np.exp(modes.unit_field(np.hypot(modes.eta, 1 / 400) ** -2.8))
    if kind == "filaments":
        level = modes.unit_field(
            np.hypot(modes.eta, 1 / 60) ** -4 * np.exp(-((modes.eta / 0.06) ** 2))
        )
        dust *= 1 + 1.5 * np.exp(-0.5 * (level / 0.12) ** 2)
    elif kind == "caustics":
        flow = modes.unit_field(
            np.hypot(modes.eta, 1 / 100) ** -6 * np.exp(-((modes.eta / 0.03) ** 2))
        )
        shifts = np.array(np.gradient(flow))
        moved = (np.indices(modes.shape) + 7 * shifts / shifts.std()).reshape(2, -1)
        piled = sum(
            np.histogram2d(
                *(moved + modes.rng.random(moved.shape)), modes.shape, [(0, n) for n in modes.shape]
            )[0]
            for _ in range(12)
        )
        dust *= (
            1 + modes.image(np.fft.rfft2(piled / 12) * np.exp(-2 * (np.pi * modes.eta) ** 2)) / 2
        )
    return dust


def dusty(size, seed, strength, kind="filaments", fwhm=3.0):
    """Dust of a kind with an rms of `strength`, under unit white noise."""
    modes = Modes(size, fwhm, seed)
    dust = modes.image(np.fft.rfft2(dust_of(modes, kind)) * modes.beam)
    places, fluxes = modes.sources(2.5 * modes.ideal_error(1.0), beams_each=45)
    image = strength * dust / dust.std() + modes.noise(1.0) + modes.painted(places, fluxes)
    return modes.sky(image, places, fluxes)


def striped(size, seed, strength, angles_deg, width=0.002, fwhm=3.0):
    """White noise, and 1/f noise along scans: `strength` times the white power, `width` wide."""
    modes, power = Modes(size, fwhm, seed), 1.0
    for angle in np.radians(angles_deg):
        along = modes.x * np.cos(angle) + modes.y * np.sin(angle)
        power = power + strength / (1 + (along / width) ** 2)
    error = modes.ideal_error(power)
    places, fluxes = modes.sources(2 * error, beams_each=80, slope=2.0)
    return modes.sky(modes.noise(power) + modes.painted(places, fluxes), places, fluxes, error)


def smoothed(size, seed, fwhm=3.5, smooth_noise=True):
    """Sources of S/N 5 and up in noise that has been through the beam too, or has not."""
    modes = Modes(size, fwhm, seed)
    places, fluxes = modes.sources(5.0, beams_each=250, slope=1.7, brightest=60)
    noise = modes.unit_field(modes.beam**2 if smooth_noise else 1.0)
    return modes.sky(noise + modes.painted(places, fluxes), places, fluxes, 1.0)


def interferometric(size, seed, taper, cleaned_above=np.inf, arms=0):
    """Baselines out to a sharp limit, with a Gaussian `taper` there, and maybe along a few `arms`.

    Flux above `cleaned_above` has the Gaussian that fits the main lobe. The rest stays dirty.
    """
    modes = Modes(size, 1.0, seed)
    coverage = taper ** ((modes.eta / 0.17) ** 2) * (modes.eta < 0.17) * (modes.eta > 0.008)
    if arms:
        coverage = coverage * (0.02 + np.cos(arms * np.arctan2(modes.y, modes.x)) ** 4)
    lobe = np.fft.irfft2(coverage, modes.shape)[0, :12]
    lobe = np.minimum.accumulate(lobe / lobe[0])
    modes = Modes(size, 2 * np.interp(-0.5, -lobe, np.arange(12)), seed)
    places, fluxes = modes.sources(
        8.0, beams_each=250, slope=2.0, brightest=4 if np.isinf(cleaned_above) else 40
    )
    dirty = np.minimum(fluxes, cleaned_above)
    image = modes.painted(places, dirty, coverage) + modes.painted(places, fluxes - dirty)
    return modes.sky(image + modes.unit_field(coverage), places, fluxes, 1.0)


def with_decrements(size, seed, depth, core, fwhm=3.0):
    """Beta-model clusters, `depth` deep and of this `core` radius, in red noise with sources."""
    modes = Modes(size, fwhm, seed)
    power = 1 + (np.maximum(modes.eta, 0.01) / 0.06) ** -3.5
    error = modes.ideal_error(power)
    places, fluxes = modes.sources(2 * error, slope=2.0)
    centres = np.mgrid[64 : size - 32 : 128, 64 : size - 32 : 128].reshape(2, -1).T
    centres = centres + modes.rng.uniform(-20, 20, centres.shape)
    profile = modes.beam * np.exp(-2 * np.pi * core * modes.eta)
    image = modes.noise(power) + modes.painted(places, fluxes)
    image += modes.painted(centres, np.full(len(centres), -depth), profile)
    return modes.sky(image, places, fluxes, error), centres


def matched(sky, table, wcs=None):
    """The rows inside the margin, best first, with x, y and `source`: its index, or −1."""
    x, y = (wcs or sky.wcs).wcs_world2pix(table["ra"], table["dec"], 0)
    rows = table.copy()
    rows["x"], rows["y"] = x, y
    rows = rows[inside(sky, np.c_[x, y])]
    distance, nearest = KDTree(sky.places).query(np.c_[rows["x"], rows["y"]])
    rows["source"] = np.where(distance < MATCH * sky.fwhm, nearest, -1)
    return rows


def inside(sky, places, margin=MARGIN):
    return ((places >= margin) & (places < len(sky.image) - margin)).all(axis=1)


def figures(sky, table, wcs=None):
    rows = matched(sky, table, wcs)
    real, probability = rows["source"] >= 0, np.array(rows["probability"])
    alone = KDTree(sky.places).query(sky.places, k=2)[0][:, 1] > 2 * sky.fwhm
    found = np.isin(np.arange(len(alone)), rows["source"])
    wanted = inside(sky, sky.places, MARGIN + sky.fwhm) & alone  # its row is inside too
    clear = rows[real & alone[rows["source"]]]
    true = sky.fluxes[clear["source"]]
    bright = true > 7 * np.array(clear["flux_err"])
    flux, error = (np.array(clear[name])[bright] for name in ("flux", "flux_err"))
    pulls = (flux - true[bright]) / error
    return {
        "rows": len(rows),
        "false": int(np.sum(~real)),
        "expected_false": float(np.sum(1 - probability)),
        "sure": int(np.sum(probability > 0.99)),
        "false_and_sure": int(np.sum(~real & (probability > 0.99))),
        "true_before_20_false": int(np.sum(real & (np.cumsum(~real) < 20))),
        "complete": np.mean(found[wanted & ~(sky.fluxes < 7 * sky.ideal_error)]),
        "flux_ratio": np.median(flux / true[bright]),
        "error_over_ideal": np.median(error) / sky.ideal_error,
        "pull_width": np.std(pulls),
        "pulls_beyond_4": np.mean(np.abs(pulls) > 4),
    }
