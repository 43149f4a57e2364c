"""Point sources of any spectrum, taken out of the bands before something else is sought."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from psnakes_dist.detection.noise.band_fits import (
    BandFitter,
    Contaminant,
    point_profile,
    profile_model,
    sums,
)
from psnakes_dist.detection.noise.classification import Classification, Classifier
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation.apodisation import ApodisedPatch
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.profiles import correlate_grid
from psnakes_dist.detection.observation.psf import PSF

WELL_PLACED = 100.0  # χ² above which a source's position is worth refining
NUDGE = 0.1  # pixels
SIZES, FINE_SIZES = 12, 160  # of the target across its prior: those measured, and interpolated
# In a known target's sigmas: how far a hidden point is sought, and how far it is the point's rival.
INSIDE, BESIDE = 2.0, 4.0
HINT = 2.0  # S/N of a hidden point that is worth weighing
LEAST_SHARE = 0.05  # of a point's information is taken to lie outside the target's


class Cleaned(NamedTuple):
    modes: np.ndarray
    contaminants: list[Contaminant]


def subtract_contaminants(
    modes: np.ndarray,
    fitter: BandFitter,
    apodised: ApodisedPatch,
    psf: PSF,
    known: Known,
    quick: bool = False,
) -> Cleaned:
    """The `modes` lack the known targets. Where there is a target too, only the point is taken.

    `quick` is well enough to measure the noise without them.
    """
    targets = [component for component in known.components if component.flux > 0]
    normal = fitter.point_normal
    classifier = Classifier(normal, np.array(psf.spectrum), apodised.contamination.spectra)
    places, hidden = np.reshape(apodised.contamination.places, (-1, 2)), 0
    may_hide = apodised.contamination.sought and targets
    if not (may_hide or len(places)):
        return Cleaned(modes, [])
    left = fitter.maps(modes)
    if may_hide:
        places, hidden = _with_hidden(places, left, fitter, classifier, targets, psf)
    if not len(places):
        return Cleaned(modes, [])
    places = np.c_[places, np.zeros(len(places))]
    fluxes = fitter.solve(left, places, quick)
    rivals, classified = _Rivals(fitter, left, targets, psf), dict[int, Classification]()
    # Of a hidden point, the target's fit has taken up most.
    worth = classifier.is_worth_weighing(fluxes) | (np.arange(len(places)) < hidden)
    for at in np.flatnonzero(worth).tolist():
        x, y, _ = places[at]
        rms = math.sqrt(known.earlier.variance[apodised.pixel(x, y)]) if known.earlier else 1.0
        whole, snr, overlap = rivals.at(x, y, fluxes[at])
        if kind := classifier.decide(whole / rms, snr / rms, overlap):
            classified[at] = kind._replace(fluxes=kind.fluxes * rms)
    if not classified:
        return Cleaned(modes, [])

    real = list(classified)
    places = places[real] + _newton_step(fitter, left, places[real], fluxes[real])
    # Their neighbours have changed, and their places a little.
    change = 0 * fluxes[real] if quick else fitter.corrections(modes, places, fluxes[real])
    found = []
    for (x, y, _), kind, step in zip(places.tolist(), classified.values(), change, strict=True):
        own = kind.fluxes + kind.covariance @ normal @ step
        found.append(Contaminant(x, y, math.sqrt(own @ normal @ own), own, kind.covariance))
    return Cleaned(without_points(modes, found, psf), found)


def without_points(modes: np.ndarray, points: Sequence[Contaminant], psf: PSF) -> np.ndarray:
    places = np.array([(point.x, point.y, 0.0) for point in points])
    model = profile_model(point_profile(psf), places, np.array([p.fluxes for p in points]), psf)
    return np.subtract(modes, model, out=model)


class _Rivals:
    """The target that could stand in for a point, or beside it: a known one, or a new one there."""

    def __init__(
        self, fitter: BandFitter, left: np.ndarray, targets: Sequence[Component], psf: PSF
    ):
        """`left` is the weighted maps without the points, and without the known `targets`."""
        prior, self._spectrum = psf.radius, np.array(psf.spectrum)
        self._fitter, self._profile, self._targets = fitter, psf.profile, targets
        self._reach = [BESIDE * psf.sigma(component.radius) for component in targets]
        self._left = np.tensordot(self._spectrum, left, 1)
        nodes = (chebyshev.chebpts2(SIZES) + 1) / 2
        self._radii = (
            prior.lower * (prior.upper / prior.lower) ** nodes[: 1 if prior.fixed else SIZES]
        )
        self._root = np.sqrt(np.diag(fitter.among_targets(self._radii, self._radii)))
        self._finer = np.eye(1) if prior.fixed else _interpolator()
        self._on_top = fitter.overlaps(self._radii, 0.0)

    def at(
        self, x: float, y: float, fluxes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `Classifier.decide` takes, with the nearest known target put back."""
        fitter, known, nearest = self._fitter, None, 1.0
        for other, reach in zip(self._targets, self._reach, strict=True):
            if (share := math.dist(other[:2], (x, y)) / reach) < nearest:
                known, nearest = other, share
        if known is None:
            whole, overlap, total = fluxes, self._on_top, self._sums_at(x, y)
        else:
            both = fitter.overlaps(np.r_[known.radius, self._radii], math.dist(known[:2], (x, y)))
            whole, overlap = fluxes + known.flux * fitter.point_covariance @ both[0], both[1:]
            shared = fitter.among_targets(self._radii, np.array([known.radius]))[:, 0]
            total = self._sums_at(known.x, known.y) + known.flux * shared
        snr = (total + overlap @ fluxes) / self._root
        return whole, self._finer @ snr, self._finer @ (overlap.T / self._root).T

    def _sums_at(self, x: float, y: float) -> np.ndarray:
        places = np.column_stack(np.broadcast_arrays(x, y, self._radii))
        return sums(self._left[None], self._profile, places)[:, 0]


@cache
def _interpolator() -> np.ndarray:
    """From values at the SIZES to those at the FINE_SIZES."""
    known, wanted = chebyshev.chebpts2(SIZES), np.linspace(-1, 1, FINE_SIZES)
    to_series = np.linalg.inv(chebyshev.chebvander(known, SIZES - 1))
    return chebyshev.chebvander(wanted, SIZES - 1) @ to_series


def _with_hidden(
    places: np.ndarray,
    maps: np.ndarray,
    fitter: BandFitter,
    classifier: Classifier,
    targets: Sequence[Component],
    psf: PSF,
) -> tuple[np.ndarray, int]:
    """The places, after the likeliest point inside each target; and the number of those."""
    hidden, apart = list[np.ndarray](), 1.5 * psf.resolution(psf.radius.lower)
    kinds = [np.tensordot(spectrum, maps, 1) for spectrum in classifier.usual]
    for component in targets:
        reach = INSIDE * psf.sigma(component.radius)
        distances, radius = np.linspace(0, 1.5 * reach, 10), np.array([component.radius])
        overlaps = np.array([fitter.overlaps(radius, distance)[0] for distance in distances])
        shared = (classifier.usual @ overlaps.T) ** 2 / fitter.among_targets(radius, radius)
        errors = np.sqrt(np.maximum(1 - shared, LEAST_SHARE))
        peaks = [
            _peak_near(image, fitter, component, reach, distances, error)
            for image, error in zip(kinds, errors, strict=True)
        ]
        snr, place = max(peaks, key=lambda peak: peak[0])
        if snr > HINT and all(math.dist(place, other) > apart for other in hidden):
            hidden.append(place)
            places = places[np.hypot(*(places - place).T) > apart]
    return np.vstack([*hidden, places]), len(hidden)


def _peak_near(
    image: np.ndarray,
    fitter: BandFitter,
    component: Component,
    reach: float,
    distances: np.ndarray,
    errors: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The S/N and place of the best point, given its `errors` at `distances`; 0 on the rim."""
    place = np.array(component.place)
    for half, count in ((reach, 2 * math.ceil(reach) + 1), (0.8, 17)):
        xs, ys = place[:, None] + np.linspace(-half, half, count)
        heights = correlate_grid(image, fitter.point, xs, ys, 0.0)
        heights /= np.interp(
            np.hypot(xs - component.x, ys[:, None] - component.y), distances, errors
        )
        row, column = np.unravel_index(heights.argmax(), heights.shape)
        place = np.array([xs[column], ys[row]])
        if {row, column} & {0, count - 1}:
            return 0.0, place
    return float(heights.max()), place


def _newton_step(
    fitter: BandFitter, left: np.ndarray, places: np.ndarray, fluxes: np.ndarray
) -> np.ndarray:
    """Towards the best places of the bright points."""
    point, shifts = fitter.point, np.zeros(places.shape)
    total, sharpness = (
        np.sum(fluxes @ fitter.normal_matrix(point, 0.0, derivative) * fluxes, axis=1)
        for derivative in (False, True)
    )
    for axis, nudge in enumerate(np.eye(3)[:2] * NUDGE):
        slope = (sums(left, point, places + nudge) - sums(left, point, places - nudge)) / (
            2 * NUDGE
        )
        shifts[:, axis] = np.sum(fluxes * slope, axis=1) / np.maximum(sharpness, 1e-300)
    return shifts.clip(-1, 1) * (total > WELL_PLACED)[:, None]
