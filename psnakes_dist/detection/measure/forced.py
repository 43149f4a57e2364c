"""Forced photometry: fluxes at given places, fitted jointly with their neighbours."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.measure.measurements import NEIGHBOURHOOD, joint_inflation
from psnakes_dist.detection.measure.photometer import Photometer
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.painting import best_blob
from psnakes_dist.detection.search.refine import refine

# In FWHM. Things that are closer cannot share out a flux: two places each get all of it, and a
# detected source is taken to be the one that its place asks about.
SAME_PLACE = 0.4
CLOSE = 2.0  # FWHM, within which a detected source is fitted again
MAX_ROUNDS = 100
SETTLED = 0.005  # S/N; the rounds end when no flux moves by more
NUDGE = 0.5  # peak widths, by which copies of a neighbour stand for the freedom of its position


class Forced(NamedTuple):
    """One entry for each place."""

    radius: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    reference_flux: np.ndarray  # these two at the reference radius, if there is one
    reference_error: np.ndarray
    area: np.ndarray  # flux over amplitude
    support: np.ndarray  # share of the information that falls on valid data
    neighbour: np.ndarray  # distance to the nearest other source or place, in FWHM
    surroundings: np.ndarray  # share of valid data within about a FWHM
    band_fluxes: np.ndarray


def forced_fluxes(fit: JointFit, places: np.ndarray) -> Forced:
    """The flux at each place, which is a row of (x, y, radius) in pixels.

    The places are fitted jointly, with each other and with the detected sources beside them. The
    errors allow for the unknown fluxes of both, and for those sources' unknown positions.
    """
    residual, psf = fit.residual, fit.psf
    fwhm, reach = psf.resolution(psf.typical_radius), NEIGHBOURHOOD * residual.peak_width
    detected = []
    for blob in fit.blobs():
        if _nearest(places, blob) < SAME_PLACE * psf.resolution(
            min(blob.radius, psf.radius_range[1])
        ):
            residual.restore(blob)
        else:
            detected.append(blob)
    together = np.hypot(*(places[:, None, :2] - places[None, :, :2]).T) < SAME_PLACE * fwhm
    stands_for = np.arange(len(places))
    for index in range(len(places)):
        stands_for[index] = next(
            at for at in np.flatnonzero(together[index]) if stands_for[at] == at
        )
    blobs = {
        index: Blob(x, y, radius, flux=0.0)
        for index, (x, y, radius) in enumerate(places.tolist())
        if stands_for[index] == index
    }
    _fit_jointly(residual, blobs, detected, CLOSE * fwhm)

    everything = [*blobs.values(), *detected]
    centres = np.array([blob.place for blob in everything])
    is_detected = np.arange(len(everything)) >= len(blobs)
    photometer, results, in_bands = Photometer(residual, everything), [], []
    for (x, y, radius), index in zip(places.tolist(), stands_for.tolist(), strict=True):
        sizes = np.array([radius, psf.reference_radius or radius])
        flux, error = photometer.at_sizes(blobs[index], residual.at(x, y), (x, y), sizes)
        offsets = centres - blobs[index].place
        apart = np.hypot(*offsets.T)
        apart[apart == 0] = np.inf
        movable = offsets[is_detected & (apart < CLOSE * fwhm)]
        step = NUDGE * residual.peak_width * movable / np.hypot(*movable.T)[:, None]
        inflation = joint_inflation(residual, np.r_[offsets[apart < reach], movable + step]) ** 0.5
        error *= inflation
        results.append(
            (
                *(radius, flux[0], error[0], flux[1], error[1], psf.area(radius)),
                residual.information_share(x, y),
                apart.min() / fwhm,
                fit.apodised.support_around(x, y, 2 * psf.sigma(radius)),
            )
        )
        in_bands.append(
            photometer.in_bands(Blob(x, y, radius, blobs[index].flux)) * [[1], [inflation]]
        )
    return Forced._make([*np.transpose(results), np.array(in_bands)])


def _nearest(places: np.ndarray, blob: Blob) -> float:
    return float(np.hypot(*(places[:, :2] - blob.place).T).min())


def _fit_jointly(
    residual: Residual, blobs: dict[int, Blob], detected: list[Blob], reach: float
) -> None:
    """Fit each in turn until they agree: the places' fluxes, and the round sources within `reach`.

    Both collections are changed in place. All that they then hold is subtracted.
    """
    likelihood, places = residual.likelihood, np.array([blob.place for blob in blobs.values()])
    beside = [
        at
        for at, blob in enumerate(detected)
        if blob.is_round and blob.flux > 0 and _nearest(places, blob) < reach
    ]
    for _ in range(MAX_ROUNDS):
        largest_change = 0.0
        for index, blob in blobs.items():
            step = best_blob(likelihood, *blob.disc)
            residual.add(step, -1.0)
            blobs[index] = step._replace(flux=step.flux + blob.flux)
            largest_change = max(largest_change, abs(residual.snr_of(step)))
        if largest_change < SETTLED:
            break
        for at in beside:
            residual.add(old := detected[at], 1.0)
            peak = refine(likelihood, *old.disc, old.radius, old.radius)
            is_apart = (
                _nearest(places, new := best_blob(likelihood, *peak.disc))
                > SAME_PLACE * reach / CLOSE
            )
            detected[at] = new if is_apart else best_blob(likelihood, *old.disc)
            residual.add(detected[at], -1.0)
