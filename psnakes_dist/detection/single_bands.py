"""Point sources in each band of a patch on its own."""

from collections.abc import Iterator

import numpy as np

from psnakes_dist.detection.measure.beam_probes import BRIGHT
from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.noise.estimation import can_estimate, estimate_background
from psnakes_dist.detection.noise.interface import Known
from psnakes_dist.detection.observation.apodisation import apodise
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import Method, Patch, SourceModel
from psnakes_dist.detection.observation.psf import psf_of
from psnakes_dist.detection.pipeline import detect_patch
from psnakes_dist.detection.population.validator import validator_for
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene

WORTH_SUBTRACTING = 4.0  # S/N in the band


def search_each_band(
    patch: Patch, sign: float, rng: np.random.Generator
) -> Iterator[Findings | None]:
    """Bright spots of the data times `sign`."""
    model, method = SourceModel(), Method(large_sources=False, quick=True)
    for band in range(len(patch.data)):
        yield detect_patch(_alone(patch, band, sign), model, method, rng)


def refit_each_band(patch: Patch, candidates: np.ndarray) -> Iterator[Findings | None]:
    """The candidates of a search of all the bands, fitted again. Nothing new is sought."""
    model, method = SourceModel(), Method()
    for band, beam in enumerate(patch.beams):
        alone, (flux, error) = _alone(patch, band, 1.0), candidates["band_fluxes"][..., band].T
        apodised, psf = apodise(alone), psf_of(alone, model)
        if not (np.any(flux > BRIGHT * error) and can_estimate(apodised, psf)):
            yield None
            continue
        rows = np.c_[candidates["x"], candidates["y"], np.full(len(flux), beam.sigma), flux]
        components = [Component(*row) for row in rows[flux > WORTH_SUBTRACTING * error].tolist()]
        background = estimate_background(apodised, psf, Known(components))
        validator = validator_for(background, psf.radius, alone, model, method)
        fit = Scene(Residual(apodised, psf, background), validator)
        fit.refit_known()
        fit.settle()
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
