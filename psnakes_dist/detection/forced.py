"""Forced photometry: fluxes at given places, fitted jointly with their neighbours."""

import numpy as np

from psnakes_dist.detection.background import Blob
from psnakes_dist.detection.band_fluxes import band_fluxes
from psnakes_dist.detection.finder import Finder
from psnakes_dist.detection.likelihood import flux_error
from psnakes_dist.detection.measurements import NEIGHBOURHOOD, joint_inflation
from psnakes_dist.detection.sources import best_blob

SAME_PLACE = 0.4  # cores; places closer than this cannot share out a flux, so each gets all of it
MAX_ROUNDS = 30


def forced_fluxes(finder: Finder, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(flux, error, support) at each (x, y, radius), and `band_fluxes` there.

    A detected source gives way to a place within its core. All the others stay subtracted.
    """
    residual = finder.residual
    for x, y, _ in places:
        for source in finder.accepted.within(
            x, y, residual.optics.core(residual.optics.radius_range[1])
        ):
            if np.hypot(source.blob.x - x, source.blob.y - y) < source.core:
                finder.accepted.remove(source)
                residual.restore(source.blob)
    distance = np.hypot(*(places[:, None, :2] - places[None, :, :2]).T)
    twins = distance < SAME_PLACE * residual.optics.core(residual.optics.typical_radius)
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

    others = np.array([blob[:2] for blob in (*blobs.values(), *(s.blob for s in finder.accepted))])
    results, shapes = [], []
    for (x, y, radius), index in zip(places.tolist(), stands_for.tolist(), strict=True):
        residual.add(blobs[index], 1.0)
        flux = best_blob(likelihood, x, y, radius).flux
        residual.add(blobs[index], -1.0)
        offsets = others - blobs[index][:2]
        apart = np.hypot(*offsets.T)
        near = offsets[(apart > 0) & (apart < NEIGHBOURHOOD * residual.background.peak_width)]
        support, inflation = residual.information_share(x, y), joint_inflation(residual, near)
        results.append((flux, flux_error(residual.at(x, y), radius) * inflation**0.5, support))
        shapes.append(Blob(x, y, radius, blobs[index].flux))
    subtracted = [*blobs.values(), *(source.blob for source in finder.accepted)]
    return np.array(results), band_fluxes(residual, subtracted, shapes)
