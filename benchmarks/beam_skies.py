"""Flat skies whose true beam is not the stated one, made with numpy alone.

Each kind is a function of a strength, the modes, and a source's place as (x, y) from −1 to 1 across
the field. It gives that source's transform for unit flux.
"""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from scipy.spatial import KDTree

from benchmarks.flat_skies import SIGMA_PER_FWHM, FlatSky, Modes, matched

SR_PER_PIXEL = np.radians(1 / 60) ** 2


def gaussian(modes, fwhm):
    return np.exp(-2 * (np.pi * fwhm * SIGMA_PER_FWHM * modes.eta) ** 2)


def wider(factor, modes, _):
    return gaussian(modes, factor * modes.fwhm)


def drifting(strength, modes, place):
    """By a share of its width from one edge to the other, along a direction in degrees."""
    share, angle = strength
    along = place @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
    return wider(1 + share / 2 * along, modes, place)


def elliptical(strength, modes, _):
    """Longer by a share, along a direction in degrees."""
    share, angle = strength
    along = modes.x * np.cos(np.radians(angle)) + modes.y * np.sin(np.radians(angle))
    variance = ((1 + share) ** 2 - 1) * (modes.fwhm * SIGMA_PER_FWHM) ** 2
    return modes.beam * np.exp(-2 * np.pi**2 * variance * along**2)


def airy(factor, modes, _):
    reach = np.minimum(modes.eta * factor * modes.fwhm / 1.029, 1)
    return 2 / np.pi * (np.arccos(reach) - reach * np.sqrt(1 - reach**2))


def smeared(strength, modes, place):
    """Along the radius, by a Gaussian or a box that is so many FWHM long at the edge."""
    length, shape = strength
    along = length * modes.fwhm * (modes.x * place[0] + modes.y * place[1])
    box = np.sinc(along)
    return modes.beam * (
        box if shape == "box" else np.exp(-2 * (np.pi * SIGMA_PER_FWHM * along) ** 2)
    )


def winged(strength, modes, _):
    """A share of the peak is in wings, which are so many times as wide."""
    share, factor = strength
    light = share * factor**2 / (1 - share + share * factor**2)
    return (1 - light) * modes.beam + light * gaussian(modes, factor * modes.fwhm)


def moffat(power, modes, _):
    """(1 + r²/a²)^−power, with the stated FWHM."""
    scale = modes.fwhm / 2 / np.sqrt(2 ** (1 / power) - 1)
    y, x = (np.fft.fftfreq(size, 1 / size) for size in modes.shape)
    transform = np.fft.rfft2((1 + (y[:, None] ** 2 + x**2) / scale**2) ** -power).real
    return transform / transform[0, 0]


def bowls(strength, modes, _):
    """A share of the map, smoothed to so many FWHM, is taken off it; or Butterworth's filter."""
    share, factor = strength
    if share == "butterworth":
        return modes.beam * (1 - 1 / (1 + (modes.eta * factor * modes.fwhm) ** 4))
    return modes.beam * (1 - share * gaussian(modes, factor * modes.fwhm))


def _own_rng(place):
    return np.random.default_rng(np.abs(place * 1e9).astype(int))


def partly_resolved(strength, modes, place):
    """A share are ellipses, with a mean size in beams. The beam itself is wider by a factor."""
    (share, mean, factor), rng = strength, _own_rng(place)
    major, turn = min(rng.exponential(mean), 2) * (rng.random() < share), rng.uniform(0, np.pi)
    along = modes.x * np.cos(turn) + modes.y * np.sin(turn)
    squared = along**2 + rng.uniform(0.4, 1) ** 2 * (modes.eta**2 - along**2)
    own = np.exp(-2 * (np.pi * major * modes.fwhm * SIGMA_PER_FWHM) ** 2 * squared)
    return wider(factor, modes, place) * own


def clusters(radii, modes, place):
    """Beta models, whose core radii are even in their logarithm between two numbers of beams."""
    core = modes.fwhm * np.exp(_own_rng(place).uniform(*np.log(radii)))
    return modes.beam * np.exp(-2 * np.pi * core * modes.eta)


VARYING = (drifting, smeared, partly_resolved, clusters)


@dataclass
class BeamSky(FlatSky):
    """In `MJy/sr`; in `mJy/beam`, where a flux is a peak; or `restored`, per header's beam."""

    unit: str = "MJy/sr"
    snrs: np.ndarray | None = None

    @property
    def wcs(self):
        wcs = super().wcs
        if self.unit == "restored":
            wcs.wcs.ctype = ["RA---SIN", "DEC--SIN"]
        return wcs

    def write(self, path, fwhm=None):
        entry = super().write(path, fwhm)
        if self.unit == "MJy/sr":
            fits.setval(path, "BUNIT", value=self.unit)
        return entry


def with_beam(kind, strength, unit, size, seed, fwhm=3.0, beams_each=45, red=0.0):
    """Sources from S/N 2, in white noise. A `red` sky has that power at 0.1 cycle to a beam."""
    modes = Modes(size, fwhm, seed)
    places, snrs = modes.sources(2.0, beams_each, slope=2.0, brightest=400)
    stated_area, typical = (
        2 * np.pi * (fwhm * SIGMA_PER_FWHM) ** 2,
        kind(strength, modes, np.zeros(2)),
    )
    power = 1 + red * (np.maximum(modes.eta, 0.004) * 10 * fwhm) ** -3 * typical**2
    weights = np.where(modes.x > 0, 2, 1) / np.prod(modes.shape)
    totals = snrs / np.sqrt(np.sum(weights * typical**2 / power))
    if kind in VARYING:
        light, areas = _painted_one_by_one(kind, strength, size, fwhm, places, totals)
    else:
        areas = 1 / np.sum(weights * (modes.beam if kind is bowls else typical))
        light = modes.painted(places, totals * np.sum(weights * typical), typical)[:size, :size]
    image = modes.noise(power)[:size, :size] + light
    fluxes = totals / (areas if unit == "mJy/beam" else stated_area)
    if unit == "MJy/sr":
        image /= stated_area * SR_PER_PIXEL * 1e9
    return BeamSky(image, places, fluxes, fwhm, unit=unit, snrs=snrs)


def _painted_one_by_one(kind, strength, size, fwhm, places, totals):
    stamp, areas = Modes(round(10 * fwhm), fwhm, 0), []
    side = stamp.shape[0]
    image = np.zeros((size + side, size + side))
    for place, total in zip(places, totals, strict=True):
        transform, (x, y) = kind(strength, stamp, 2 * place / size - 1), place.astype(int)
        dx, dy = place - (x, y) + side // 2
        shift = np.exp(-2j * np.pi * (stamp.x * dx + stamp.y * dy))
        image[y : y + side, x : x + side] += total * stamp.image(transform * shift)
        areas.append(1 / stamp.image(transform)[0, 0])
    return image[side // 2 :, side // 2 :][:size, :size], np.array(areas)


def figures(sky, table):
    """Of the isolated sources above S/N 10."""
    rows = matched(sky, table)
    alone = KDTree(sky.places).query(sky.places, k=2)[0][:, 1] > 3 * sky.fwhm
    sure_and_false = np.sum((rows["source"] < 0) & (rows["probability"] > 0.99))
    rows = rows[(rows["source"] >= 0) & (alone & (sky.snrs > 10))[rows["source"]]]
    true, flux, error = (
        sky.fluxes[rows["source"]],
        np.array(rows["flux"]),
        np.array(rows["flux_err"]),
    )
    return {
        "bias": np.mean(flux / true) - 1,
        "pull": np.sqrt(np.mean(((flux - true) / error) ** 2)),
        "extended": np.mean(rows["flags"] & 1),
        "false and sure": sure_and_false,
    }
