"""Which peaks of single epochs are sources of their own."""

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.detection.population.cirrus import CUT
from psnakes_dist.detection.scene.linear_solve import SAME_PLACE
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of, separation

# An error of gain, pointing or beam may leave all of a steady source's flux beside it. In FWHM:
# where that has fallen to a half. It then falls as the cube of the distance.
LEAK = 1.2
STEADY_BONUS = 1.0  # S/N, for that a steady source is far commoner than a flare in a given epoch
SURE = 7.0  # S/N, from which a flare needs no help from the mean to be a row
PRESENT = 3.0  # S/N at a place that is known
# The chances that a flare also shows in another band at the same time, and in the next epoch.
TOGETHER, LASTING, SAME_TIME = 0.5, 0.15, 0.05  # and that time, in days
FADED = np.array([0.3, 0.6, 1.0, 1.5])  # its flux there, over that at its peak


def flares_among(peaks: np.ndarray, steady: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest peak at each place that no steady source explains; and for each, the steady
    candidate that it may be the cause of, or −1. Both are CANDIDATE records."""
    vectors, theirs = directions_of(peaks), directions_of(steady)
    chosen, causes = list[int](), list[int]()
    tree, is_taken = KDTree(vectors), np.zeros(len(peaks), bool)
    for at in np.argsort(-peaks["snr"], kind="stable").tolist():
        if is_taken[at]:
            continue
        fwhm = peaks["match_radius"][at] * ARCMIN
        is_taken[tree.query_ball_point(vectors[at], fwhm)] = True
        apart = separation(theirs, vectors[at]) / np.maximum(steady["match_radius"] * ARCMIN, 1e-12)
        here = np.flatnonzero(apart < np.where(steady["snr"] > SURE, SAME_PLACE, 1))
        leak = np.max(steady["flux"] / (1 + (apart / LEAK) ** 3), initial=0)
        is_higher = np.all(peaks["snr"][at] > np.minimum(steady["snr"][here] + STEADY_BONUS, SURE))
        if is_higher and peaks["flux"][at] > leak and not set(here.tolist()) & set(causes):
            chosen.append(at)
            causes.append(here[apart[here].argmin()] if len(here) else -1)
    return np.array(chosen, int), np.array(causes, int)


def is_steady(points: np.ndarray, bands: np.ndarray) -> bool:
    """Whether a source's POINTs show it in most epochs; or in any band, without its loud ones."""
    fluxes, weights = points["point_flux"] + points["change"], points["change_err"] ** -2.0
    if np.mean(fluxes > PRESENT * np.hypot(points["change_err"], points["flux_err"])) > 0.5:
        return True
    quiet = _is_quiet(points)
    for band in np.unique(bands[quiet & (weights > 0)]):
        own, every = quiet & (bands == band), bands == band
        error = points["flux_err"][own][0] * np.sqrt(weights[every].sum() / weights[own].sum())
        if np.average(fluxes[own], weights=weights[own]) > CUT * error:
            return True
    return False


def _is_quiet(points: np.ndarray) -> np.ndarray:
    fluxes = points["point_flux"] + points["change"]
    return (fluxes < PRESENT * points["change_err"]) | (points["change"] <= 0)


def with_whole_fluxes(
    peak: np.ndarray, points: np.ndarray, bands: np.ndarray, epoch: int
) -> np.ndarray:
    """A flare's one record, with its flux above the quiet epochs, in each band that saw it then.

    It was measured against all the other POINTs of its band. If it lasted, some have its light too.
    """
    weights, own, peak = points["change_err"] ** -2.0, points["epoch"] == epoch, peak.copy()
    quiet, apart = _is_quiet(points), np.abs(points["mjd"][:, None] - points["mjd"][own])
    for at in np.flatnonzero((apart < SAME_TIME).any(axis=1) & (weights > 0)):
        others = (bands == bands[at]) & (np.arange(len(points)) != at)
        if not weights[others & quiet].any() or (bands[at] in bands[own] and not own[at]):
            continue
        whole, seen = (
            points["change"][at] - np.average(points["change"][some], weights=weights[some])
            for some in (others & quiet, others)
        )
        for name in ("amplitude", "flux", "point_flux", "extended_flux", "mean_flux") * int(
            own[at]
        ):
            peak[name] *= whole / seen
        if "band_fluxes" in (peak.dtype.names or ()):
            variance, band = 1 / weights[at] + 1 / weights[others & quiet].sum(), bands[at]
            peak["band_fluxes"][0, :, band] = whole, variance**0.5
            peak["band_covariance"][0] = np.diag(peak["band_fluxes"][0, 1] ** 2)
    return peak


def ln_support(points: np.ndarray, bands: np.ndarray, units: np.ndarray, epoch: int) -> float:
    """What the maps around a flare's own add to its ln evidence. Noise gives a mean factor of 1.

    It is −∞ if the flare is not in its own epoch at all, but is a hollow in the others.
    `units` turn each of its POINTs' fluxes into the same unit.
    """
    fluxes = (points["point_flux"] + points["change"]) * units
    errors = np.hypot(points["change_err"], points["flux_err"]) * units
    if not len(own := np.flatnonzero((points["epoch"] == epoch) & (fluxes > PRESENT * errors))):
        return -np.inf
    later, is_alike = points["mjd"] - points["mjd"][own], bands == bands[own]
    chances = TOGETHER * (~is_alike & (np.abs(later) < SAME_TIME))
    for side in (later, -later):
        if len(beyond := np.flatnonzero(is_alike & (side > 0))):
            chances[beyond[side[beyond].argmin()]] = LASTING
    used = chances > 0
    snrs, expected = (fluxes / errors)[used, None], fluxes[own] * FADED / errors[used, None]
    ln_factors = np.logaddexp.reduce(expected * (snrs - expected / 2), axis=1) - np.log(len(FADED))
    return float(np.logaddexp(np.log1p(-chances[used]), np.log(chances[used]) + ln_factors).sum())
