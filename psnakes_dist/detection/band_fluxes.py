"""The flux of a source in each band on its own."""

import numpy as np

from psnakes_dist.detection.background import Blob, band_modes
from psnakes_dist.detection.band_fits import BandFitter, inverse, sums
from psnakes_dist.detection.residual import Residual


def band_fluxes(residual: Residual, subtracted: list[Blob], shapes: list[Blob]) -> np.ndarray:
    """(shape, flux or error, band), when every band's flux is free.

    The flux of each of the `shapes` is what has been subtracted of it already.
    """
    background, optics = residual.background, residual.optics
    results = np.zeros((len(shapes), 2, len(background.modes)))
    if not shapes:
        return results
    changes = [*background.known, *(blob._replace(flux=-blob.flux) for blob in subtracted)]
    fitter = BandFitter(background.mix, optics)
    maps = fitter.maps(background.modes + band_modes(changes, optics))
    for result, (x, y, radius, flux) in zip(results, shapes, strict=True):
        errors = inverse(fitter.normal_matrix(optics.stamp, radius))
        left = errors @ sums(maps, optics.stamp, np.array([[x, y, radius]]))[0]
        result[0] = left + np.multiply(optics.patch.spectrum, flux)
        result[1] = np.sqrt(np.diag(errors) * background.noise.variance[residual.pixel(x, y)])
    return results
