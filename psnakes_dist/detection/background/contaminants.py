"""Point sources of any spectrum, taken out of the bands before something else is sought."""

import numpy as np

from psnakes_dist.detection.background.band_fits import BandFitter, inverse, sums
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import Stamp

SIGNIFICANT = 16.0  # χ², beyond one for each band, that the target's own spectrum cannot explain
WELL_PLACED = 100.0  # χ² above which a source's position is worth refining
NUDGE = 0.1  # pixels
SIZES = 16  # of the target, across its prior, that are tried in a point's place
# The share of a target's S/N that those steps, and errors of its place and profile, may leave.
MISFIT = 0.05
DISTINCT = 1e-3  # of a target's information must lie outside a point's, for the two to be fitted


def subtract_contaminants(
    modes: np.ndarray, mix: np.ndarray, frame: Frame, optics: Optics
) -> tuple[np.ndarray, np.ndarray]:
    """The modes without the patch's contaminants, and (x, y, S/N) of those that were subtracted.

    Each has a free flux in each band. One that looks like nothing, or like the target at some
    size, is left. Where both are there, only the point is taken.
    """
    fitter, stamp = (
        BandFitter(mix, optics),
        Stamp(np.ones(1), np.zeros(1), optics.transfers.core_variance),
    )
    normal, target = fitter.normal_matrix(stamp, 0.0), np.array(optics.spectrum)
    places = np.c_[frame.contaminants, np.zeros(len(frame.contaminants))]
    fluxes = fitter.solve(modes, stamp, places)
    total = np.sum(fluxes @ normal * fluxes, axis=1)
    as_target = np.maximum(fluxes @ normal @ target, 0) ** 2 / (target @ normal @ target)
    real = total - as_target > SIGNIFICANT + len(target)
    if not real.any():
        return modes, np.zeros((0, 3))

    left = fitter.maps(modes - fitter.model(stamp, places, fluxes))
    chosen, shares = np.flatnonzero(real), np.zeros(fluxes.shape)
    real[chosen], shares[chosen] = _against_target(
        fitter, left, stamp, places[chosen], fluxes[chosen], optics
    )
    if not real.any():
        return modes, np.zeros((0, 3))

    sharpness = np.sum(fluxes @ fitter.normal_matrix(stamp, 0.0, derivative=True) * fluxes, axis=1)
    shifts = np.zeros(places.shape)
    for axis, nudge in enumerate(np.eye(3)[:2] * NUDGE):  # one Newton step
        slope = (sums(left, stamp, places + nudge) - sums(left, stamp, places - nudge)) / (
            2 * NUDGE
        )
        shifts[:, axis] = np.clip(
            np.sum(fluxes * slope, axis=1) / np.maximum(sharpness, 1e-300), -1, 1
        )
    places = (places + shifts * (total > WELL_PLACED)[:, None])[real]
    fluxes = fitter.solve(modes, stamp, places) - shares[real]
    snr = np.sqrt(np.sum(fluxes @ normal * fluxes, axis=1))
    return modes - fitter.model(stamp, places, fluxes), np.c_[places[:, :2], snr]


def _against_target(
    fitter: BandFitter,
    left: list[np.ndarray],
    point: Stamp,
    places: np.ndarray,
    fluxes: np.ndarray,
    optics: Optics,
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each place needs a point beside the target, and the target's share of its fluxes.

    A resolved target fills the wider beams more than the sharp ones, so as a point it has another
    spectrum than its own. `left` is the weighted maps without the points.
    """
    target, normal, prior = (
        np.array(optics.spectrum),
        fitter.normal_matrix(point, 0.0),
        optics.radius,
    )
    covariance, combined = inverse(normal), [np.tensordot(target, left, 1)]
    # The gain in χ² of the target alone, and of the target on top of the point.
    alone, added, shares = np.zeros(len(places)), np.zeros(len(places)), np.zeros(fluxes.shape)
    for radius in np.geomspace(prior.lower, prior.upper, 1 if prior.fixed else SIZES):
        own = target @ fitter.normal_matrix(optics.stamp, radius) @ target
        overlap = fitter.overlap(point, optics.stamp, radius) @ target
        rest = sums(combined, optics.stamp, places + np.array([0, 0, radius]))[:, 0]
        alone = np.maximum(alone, np.maximum(rest + fluxes @ overlap, 0) ** 2 / own)
        if (apart := own - overlap @ covariance @ overlap) > DISTINCT * own:
            gain = np.maximum(rest, 0) ** 2 / apart
            shares[gain > added] = np.outer(rest[gain > added] / apart, covariance @ overlap)
            added = np.maximum(added, gain)
    as_point = np.sum(fluxes @ normal * fluxes, axis=1)
    needed = as_point + added - alone > SIGNIFICANT + len(target) + MISFIT**2 * alone
    return needed, shares * (added > SIGNIFICANT + MISFIT**2 * as_point)[:, None]
