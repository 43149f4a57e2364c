"""The bright, isolated peaks of a patch, and how each one's transform departs from the PSF's.

The detector is no use here. With a wrong beam it would explain that departure as halos, neighbours
and negative sources, so every peak is taken for a plain point.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.gaussians import POINT
from psnakes_dist.detection.likelihood.painting import band_modes
from psnakes_dist.detection.noise.estimation import can_estimate, estimate_noise
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Patch, SourceModel
from psnakes_dist.detection.observation.interpolation import bilinear
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.kernels import fourier
from psnakes_dist.model.systematics import SYSTEMATICS

# A transform is kept in bins of wavenumber times the stated beam's sigma: rings, which crowd
# towards 0 where wings and bowls show, by sectors of half a turn.
RINGS, SECTORS, LAST = 18, 6, 3.0
EDGES = LAST * np.linspace(0, 1, RINGS + 1) ** 1.5
WAVENUMBERS = np.sqrt((EDGES[1:] ** 2 + EDGES[:-1] ** 2) / 2).repeat(SECTORS)
ANGLES = np.tile((np.arange(SECTORS) + 0.5) * np.pi / SECTORS, RINGS)  # from east towards north
BINS = RINGS * SECTORS

PROBE = np.dtype(
    [
        ("vector", float, (3,)),
        ("flux", float),
        ("snr", float),
        # The transform of what its subtraction leaves, over its flux and the map's filter.
        ("departure", "f4", (BINS,)),
        ("weight", "f4", (BINS,)),  # the inverse of that's variance
    ]
)
BRIGHT = 10.0  # S/N; choosing fainter ones would favour those that noise has made sharp or wide
NEIGHBOUR = 4.5  # S/N, from which a peak is taken out
MOST_PASSES, SETTLED = 5, 0.1  # spectra; and a change in the sum of flux² that needs no other
HIGHEST_SNR = 100.0  # that a probe counts with, so that no one source decides
ISOLATED, FAR_FAINTER = 2.5, 0.1  # FWHM from any neighbour with more than this share of its flux
OWN_LIGHT, OUTSHONE = 10.0, 4.0  # within so many FWHM, a peak so much fainter may be part of it
# No error of the beam is odd under half a turn about a source, but blends and emission are. Within
# so many FWHM, the odd part of what is left may have so many times the noise's variance.
AROUND, LOPSIDED = 4.0, 2.0


class Peaks(NamedTuple):
    """One band's points, brightest first, with the map that they have been taken from."""

    points: list[Component]
    residual: Residual


def peaks_in(patch: Patch, most_passes: int = MOST_PASSES) -> Peaks | None:
    """Of a patch of one band. None if it has too little data."""
    apodised, psf = apodise(patch), psf_of(patch, SourceModel())
    if not can_estimate(apodised, psf):
        return None
    # Bright sources are most of the first spectrum, so it is measured again without them.
    known, light = Known(), 0.0
    for _ in range(most_passes):
        points, residual = peaks = _fitted(Residual(apodised, estimate_noise(apodised, psf, known)))
        before, light = light, sum(own.flux**2 for own in points)
        has_probes = any(residual.snr_of(own) > 0.7 * BRIGHT for own in points)
        if not has_probes or abs(light - before) < SETTLED * light:
            break
        known = Known(points, 3 * len(points))
    return peaks


def _fitted(residual: Residual) -> Peaks:
    """It takes them out of the `residual`, in place of any that its noise was measured without."""
    psf, snr = residual.psf, residual.noise.highest_snr()
    radius, points = psf.typical_radius, list[Component]()
    old, fwhm = list(residual.noise.without), psf.resolution(radius)
    heights = snr * residual.background.rms
    for x, y in _summits(heights, (snr > NEIGHBOUR) & residual.apodised.valid):
        if _is_own_light(x, y, points, heights, fwhm):
            continue
        for own in [own for own in old if math.dist(own.place, (x, y)) < fwhm]:
            residual.add(own, 1.0)
            old.remove(own)
        start, gaussians = Component(x, y, radius, 1.0), residual.gaussians()
        flux = gaussians.seen(start) * residual.response.flux_error(radius) ** 2
        if flux > NEIGHBOUR * residual.flux_error(radius, residual.variance_at(x, y)):
            (point,) = gaussians.fit(
                [start._replace(flux=flux)], POINT, (radius, radius)
            ).components
            if point.flux > 0 and math.dist(point.place, (x, y)) < fwhm:
                residual.add(point := point._replace(radius=radius), -1.0)
                points.append(point)
    return Peaks(points, residual)


def _summits(heights: np.ndarray, chosen: np.ndarray) -> list[list[float]]:
    """(x, y) of the chosen pixels that are higher than their neighbours, highest first."""
    y, x = np.add(np.nonzero(chosen[1:-1, 1:-1]), 1)
    around = np.max([heights[y + j, x + i] for j in (-1, 0, 1) for i in (-1, 0, 1)], axis=0)
    order = np.argsort(-around, kind="stable")
    return np.c_[x, y][order[(heights[y, x] == around)[order]]].astype(float).tolist()


def _is_own_light(
    x: float, y: float, brighter: list[Component], heights: np.ndarray, fwhm: float
) -> bool:
    """Whether a peak has its like across a far brighter one, as a wing or a ring has."""
    near = np.reshape([own.place for own in brighter], (-1, 2))
    near = near[np.hypot(*(near - (x, y)).T) < OWN_LIGHT * fwhm]
    if not len(near):
        return False
    own = heights[int(y), int(x)]
    centre, opposite = (bilinear(heights, *places.T.copy()) for places in (near, 2 * near - (x, y)))
    return bool(np.any((centre > OUTSHONE * own) & (opposite > own / 2)))


def usable(peaks: Peaks) -> list[Component]:
    """The bright points that have no neighbour, no emission, and no hole or edge beside them."""
    points, residual = peaks
    psf, rows = residual.psf, np.reshape([own[:4] for own in points], (-1, 4))
    fwhm = psf.resolution(psf.typical_radius)

    def is_alone(own: Component) -> bool:
        apart, share = np.hypot(*(rows[:, :2] - own.place).T) / fwhm, rows[:, 3] / own.flux
        blends = (apart < ISOLATED) & (share > FAR_FAINTER)
        outshines = (apart < OWN_LIGHT) & (share > 2 * OUTSHONE)
        return np.count_nonzero(blends | outshines) == 1

    return [
        own
        for own in points
        if _snr(own, residual) > BRIGHT
        and residual.apodised.support_around(*own.place, 2 * psf.smallest_sigma) > 0.98
        and is_alone(own)
        and _odd_power(own, residual) < LOPSIDED
    ]


def _odd_power(point: Component, residual: Residual) -> float:
    """Of the filtered map around a point, over that of the noise and of a good fit to it."""
    psf, background = residual.psf, residual.background
    steps = np.linspace(-1, 1, 17)
    dx, dy = AROUND * psf.resolution(point.radius) * np.array(np.meshgrid(steps, steps[9:]))
    snr, rms = residual.local_snr(psf.typical_radius), np.broadcast_to(background.rms, psf.shape)
    one, other = (
        bilinear(snr, x, y) * rms[y.astype(int) % len(rms), x.astype(int) % len(rms)]
        for x, y in ((point.x + dx, point.y + dy), (point.x - dx, point.y - dy))
    )
    at = residual.apodised.pixel(*point.place)
    quiet = background.variance[at] / background.loudness[at]
    allowed = quiet + (SYSTEMATICS.fit / 2 * residual.snr_of(point)) ** 2
    return float(np.mean((one - other) ** 2) / 2 / allowed)


def _snr(point: Component, residual: Residual) -> float:
    return residual.snr_of(point) / math.sqrt(residual.variance_at(*point.place))


def probes_of(
    peaks: Peaks, chosen: list[Component], vectors: np.ndarray, to_patch: np.ndarray
) -> np.ndarray:
    """PROBE rows of the `chosen` points, which lie in the directions `vectors`.

    Args:
        to_patch: From the beam's own east and north, in its stated sigma, to (x, y) in pixels.
    """
    residual, rows = peaks.residual, np.zeros(len(chosen), PROBE)
    psf, noise = residual.psf, residual.noise
    eta_y, eta_x, _ = fourier.frequencies(psf.shape)
    east, north = (2 * np.pi * (a * eta_x + b * eta_y) for a, b in to_patch.T)
    ring, angle = np.digitize(np.hypot(east, north), EDGES, right=True) - 1, np.arctan2(north, east)
    kept = (ring >= 0) & (ring < RINGS)
    index = (ring * SECTORS + (angle // (np.pi / SECTORS)).astype(int) % SECTORS)[kept]

    smoothing = psf.transfers.smoothing[0]
    weights = _weights(noise.model.precision[0] * smoothing**2, psf.shape, kept, ring)
    modes = noise.bands[0] + (band_modes(noise.changes(peaks.points), psf) * psf.rest)[0]
    weighted, totals = (modes / smoothing)[kept] * weights, np.bincount(index, weights, BINS)
    shares = totals / (weights @ psf.transfers.beam[0][kept] ** 2)
    for at, point in enumerate(chosen):
        shift = np.exp(2j * np.pi * eta_y * point.y) * np.exp(2j * np.pi * eta_x * point.x)
        sums, snr = np.bincount(index, (weighted * shift[kept]).real, BINS), _snr(point, residual)
        departure = sums / np.maximum(totals, 1e-300) / point.flux
        rows[at] = vectors[at], point.flux, snr, departure, shares / (snr**-2 + HIGHEST_SNR**-2)
    return rows[np.isfinite(rows["departure"] * rows["weight"]).all(axis=1)]


def _weights(
    precision: np.ndarray, shape: tuple[int, ...], kept: np.ndarray, ring: np.ndarray
) -> np.ndarray:
    """Of the `kept` modes. One that a filter has emptied of noise must not outweigh the rest."""
    middle = (ring >= RINGS // 2) & (ring < RINGS // 2 + 2)
    most = np.median(precision[middle]) if middle.any() else np.inf
    level = np.where(ring < RINGS // 2, np.minimum(precision, most), precision)
    return (level * fourier.mode_measure(shape))[kept]
