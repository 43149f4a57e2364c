"""An epoch's error of pointing in one patch, from its correlation with the other epochs.

Left in, it would put a peak and a hollow beside every bright source in their difference.
"""

import numpy as np
from scipy import ndimage

from psnakes_dist.survey.epochs.mean import Seen, at_beam_scale

FARTHEST = 4.0  # of the beam's sigmas
# S/N: of the others' pixels that are used; of the correlation; and of an offset that is taken out.
BRIGHT, CORRELATED, MOVED = 3.0, 6.0, 4.0


def aligned(seen: Seen, others: np.ndarray, variance: np.ndarray, width: float) -> Seen:
    """The epoch moved onto the `others`, if it is clearly off.

    Args:
        variance: Of their difference; infinite where either has no data.
        width: The beam's sigma, in pixels.
    """
    valid = np.isfinite(variance)
    (own, inside), (theirs, _) = (
        at_beam_scale(np.where(valid, image, 0), valid, width) for image in (seen.data, others)
    )
    if not inside.any():
        return seen
    theirs *= inside & (np.abs(theirs) > BRIGHT * 1.48 * np.median(np.abs(theirs[inside])))
    modes = np.fft.rfft2(np.where(inside, own / variance, 0)) * np.fft.rfft2(theirs).conj()
    correlation, reach = np.fft.irfft2(modes, own.shape), int(FARTHEST * width) + 1
    near = np.roll(correlation, (reach, reach), (0, 1))[: 2 * reach + 1, : 2 * reach + 1]
    y, x = np.add(np.unravel_index(near[1:-1, 1:-1].argmax(), (2 * reach - 1,) * 2), 1)
    noise = 1.48 * np.median(np.abs(correlation))
    if not near[y, x] > max(CORRELATED * noise, near.max() * (1 - 1e-9)):
        return seen
    # The top of a parabola through three values, along each axis.
    before, top, after = np.transpose([near[y - 1 : y + 2, x], near[y, x - 1 : x + 2]])
    curvature = 2 * top - before - after
    offset = np.array([y, x]) - reach + (after - before) / (2 * curvature)
    if np.sum(offset**2 * curvature * top) < (MOVED * noise) ** 2:
        return seen
    nearest = ndimage.distance_transform_edt(
        seen.weight == 0, return_distances=False, return_indices=True
    )
    data = ndimage.shift(seen.data[tuple(nearest)], -offset, mode="nearest")
    weight, coverage = (
        ndimage.shift(own, -offset, order=0) for own in (seen.weight, seen.coverage)
    )
    return seen._replace(data=data, weight=weight, coverage=coverage)
