"""Forced photometry: fluxes at given places, fitted jointly with their neighbours."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.measure.measurements import NEIGHBOURHOOD, joint_inflation
from psnakes_dist.detection.measure.photometer import Photometer
from psnakes_dist.detection.patch.blobs import Blob, best_blob

SAME_PLACE = 0.4  # cores; places closer than this cannot share out a flux, so each gets all of it
MAX_ROUNDS = 30


class Forced(NamedTuple):
    """One entry for each place."""

    radius: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    reference_flux: np.ndarray  # these two at the reference radius, if there is one
    reference_error: np.ndarray
    area: np.ndarray  # flux over amplitude
    support: np.ndarray  # share of the information that falls on valid data
    band_fluxes: np.ndarray


def forced_fluxes(fit: JointFit, places: np.ndarray) -> Forced:
    """The flux at each (x, y, radius).

    A detected source or dip gives way to a place within its core. All the others stay subtracted.
    """
    residual, optics = fit.residual, fit.optics
    for x, y, _ in places:
        for source in fit.accepted.within(x, y, optics.core(optics.radius_range[1])):
            if np.hypot(source.blob.x - x, source.blob.y - y) < source.core:
                fit.accepted.remove(source)
                residual.restore(source.blob)
        for dip in [
            dip for dip in fit.dips if math.dist(dip[:2], (x, y)) < optics.core(dip.radius)
        ]:
            fit.dips.remove(dip)
            residual.restore(dip)
    distance = np.hypot(*(places[:, None, :2] - places[None, :, :2]).T)
    twins = distance < SAME_PLACE * optics.core(optics.typical_radius)
    stands_for = np.arange(len(places))
    for index in range(len(places)):
        stands_for[index] = next(at for at in np.flatnonzero(twins[index]) if stands_for[at] == at)

    likelihood, blobs = residual.likelihood, dict[int, Blob]()
    for _ in range(MAX_ROUNDS):
        largest_change = 0.0
        for index in np.unique(stands_for).tolist():
            step = best_blob(likelihood, *places[index])
            residual.add(step, -1.0)
            blobs[index] = step._replace(
                flux=step.flux + (blobs[index].flux if index in blobs else 0)
            )
            largest_change = max(largest_change, abs(residual.snr_of(step)))
        if largest_change < 0.01:
            break

    others = np.array([blob[:2] for blob in (*blobs.values(), *fit.blobs())])
    photometer, results, in_bands = Photometer(residual, [*blobs.values(), *fit.blobs()]), [], []
    for (x, y, radius), index in zip(places.tolist(), stands_for.tolist(), strict=True):
        sizes = np.array([radius, optics.reference_radius or radius])
        flux, error = photometer.at_sizes(blobs[index], residual.at(x, y), (x, y), sizes)
        offsets = others - blobs[index][:2]
        apart = np.hypot(*offsets.T)
        near = offsets[(apart > 0) & (apart < NEIGHBOURHOOD * residual.peak_width)]
        error *= joint_inflation(residual, near) ** 0.5
        area, support = optics.area(radius), residual.information_share(x, y)
        results.append((radius, flux[0], error[0], flux[1], error[1], area, support))
        in_bands.append(photometer.in_bands(Blob(x, y, radius, blobs[index].flux)))
    return Forced._make([*np.transpose(results), np.array(in_bands)])
