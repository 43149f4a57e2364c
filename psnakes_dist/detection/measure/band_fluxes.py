"""The flux of a source in each band on its own."""

import numpy as np

from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.patch.blobs import Blob


def band_fluxes(residual: Residual, subtracted: list[Blob], shapes: list[Blob]) -> np.ndarray:
    """(shape, flux or error, band), when every band's flux is free.

    The flux of each of the `shapes` is what has been subtracted of it already.
    """
    optics, results = residual.optics, np.zeros((len(shapes), 2, residual.frame.bands))
    fitted = residual.background.free_fluxes(optics, subtracted, shapes) if shapes else ()
    for result, shape, (left, variance) in zip(results, shapes, fitted, strict=True):
        result[0] = left + np.multiply(optics.spectrum, shape.flux)
        result[1] = np.sqrt(variance * residual.variance_at(shape.x, shape.y))
    return results
