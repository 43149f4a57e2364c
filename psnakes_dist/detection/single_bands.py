"""Point sources in each band of a patch on its own."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.detection.measure.beam_probes import BRIGHT
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.noise.estimation import can_estimate, estimate_noise
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.population.validator import validator_for
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene

WORTH_SUBTRACTING = 4.0  # S/N in the band


def refit_each_band(
    patch: Patch, places: np.ndarray, band_fluxes: np.ndarray
) -> Iterator[Findings | None]:
    """The bright points of a search of all the bands, and their neighbours, fitted again.

    Nothing new is sought.

    Args:
        places: (point, x or y).
        band_fluxes: (point, flux or error, band), with the sign that they have in the patch.
    """
    model, method = SourceModel(), Method()
    for band, beam in enumerate(patch.beams):
        sign = float(np.sign(patch.spectrum_prior.spectra[:, band].sum()))
        alone, flux, error = (
            _alone(patch, band, sign),
            sign * band_fluxes[:, 0, band],
            band_fluxes[:, 1, band],
        )
        apodised, psf = apodise(alone), psf_of(alone, model)
        if not (np.any(flux > BRIGHT * error) and can_estimate(apodised, psf)):
            yield None
            continue
        rows = np.c_[places, np.full(len(flux), beam.sigma), flux]
        components = [Component(*row) for row in rows[flux > WORTH_SUBTRACTING * error].tolist()]
        residual = Residual(apodised, estimate_noise(apodised, psf, Known(components)))
        fit = Scene(residual, validator_for(residual.background, psf.radius, alone, model, method))
        bright = KDTree(places[flux > BRIGHT * error])
        reach = 2 * psf.resolution(beam.sigma)
        fit.refit([own for own in components if bright.query(own.place)[0] < reach])
        yield Findings(fit, model)


def _alone(patch: Patch, band: int, sign: float) -> Patch:
    one = slice(band, band + 1)
    uneven = patch.variance is not None and np.ptp(patch.variance[one])
    return Patch(
        sign * patch.data[one],
        patch.valid[one],
        taper=patch.taper,
        beams=patch.beams[one],
        filters=patch.filters[one],
        smoothings=patch.smoothings[one],
        noise=patch.noise,
        variance=patch.variance[one] if patch.variance is not None and uneven else None,
    )
