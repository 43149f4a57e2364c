"""Point sources of any spectrum, taken out of the bands before something else is sought."""

import numpy as np

from psnakes_dist.detection.background.band_fits import BandFitter, sums
from psnakes_dist.detection.patch.frame import Frame
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.stamps import Stamp

SIGNIFICANT = 16.0  # χ², beyond one for each band, that the target's own spectrum cannot explain
WELL_PLACED = 100.0  # χ² above which a source's position is worth refining
NUDGE = 0.1  # pixels


def subtract_contaminants(
    modes: np.ndarray, mix: np.ndarray, frame: Frame, optics: Optics
) -> tuple[np.ndarray, np.ndarray]:
    """The modes without the patch's contaminants, and (x, y, S/N) of those that were subtracted.

    Each has a free flux in each band. One that looks like the target, or like nothing, is left.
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
    cleaned = modes - fitter.model(stamp, places, fitter.solve(modes, stamp, places))
    return cleaned, np.c_[places[:, :2], np.sqrt(total[real])]
