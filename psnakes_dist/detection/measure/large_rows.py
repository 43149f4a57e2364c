"""What is reported of an object far larger than the beam."""

import math

import numpy as np

from psnakes_dist.detection.large.fit import gaussian_at
from psnakes_dist.detection.large.sources import LargeSource
from psnakes_dist.detection.likelihood.matched_filter import information
from psnakes_dist.detection.measure.photometer import BandFluxes, Photometer
from psnakes_dist.detection.noise.interface import GAUSSIAN_EXCESS
from psnakes_dist.detection.scene.scene import Scene


def large_values(large: LargeSource, fit: Scene, photometer: Photometer) -> dict[str, object]:
    """Fields of MEASUREMENT. It is weighed as a resolved source whose S/N is its contrast."""
    (component, covariance, snr), psf, apodised = large, fit.psf, fit.apodised
    point, base = psf.typical_radius, psf.profile.base
    known, flux_err = information(fit.residual.likelihood, point), math.sqrt(covariance[0, 0])
    area = (
        known.area * component.area(psf.first_excess) / (2 * math.pi * psf.in_first_map(point) ** 2)
    )
    slopes = np.zeros((4, 6))
    slopes[0, 1], slopes[1, 2], slopes[3, 3] = 1, 1, 1 / (2 * component.radius)
    slopes[2, [0, 3]] = 1 / area, -component.flux / (area * psf.in_first_map(component.radius) ** 2)
    errors = slopes @ covariance @ slopes.T
    ln_density = fit.validator.ln_source_density(snr, known.nisnr)
    y, x = np.ogrid[: apodised.shape[0], : apodised.shape[1]]
    light = gaussian_at(component, base, x, y) * apodised.taper
    valid = 1.0 if apodised.holes is None else float(light[~apodised.holes].sum() / light.sum())
    bands = BandFluxes(psf.fluxes_of(component), np.outer(psf.spectrum, psf.spectrum) * flux_err**2)
    if apodised.bands > 1:
        bands = photometer.in_bands(component, fit.residual.variance_at(*component.place))
    return {
        "x": component.x,
        "y": component.y,
        "middle": component.place,
        "position_covariance": errors[:2, :2],
        "amplitude": component.flux / area,
        "mean_amplitude": component.flux / area,
        "amplitude_err": flux_err / area,
        "area": known.area,
        "flux_err": flux_err * known.area / area,
        "radius": component.radius,
        "free_flux": component.flux,
        "free_flux_err": flux_err,
        **bands.fields(),
        "common_error": flux_err / component.flux * (apodised.bands > 1),
        "covariance": errors,
        "snr": snr,
        "quiet_snr": snr,
        "ln_evidence": ln_density
        + snr**2 / 2
        + math.log(2 * math.pi * (component.radius / snr) ** 2),
        "noise": fit.background.typical_error(point) / known.area,
        "ln_cirrus_ratio": -math.inf,  # its contrast has shown that it is no part of a wider field
        "non_gaussian": np.average(fit.background.loudness > GAUSSIAN_EXCESS, weights=light) > 0.5,
        "reduced_chi2": np.nan,
        "support": valid,
        "surroundings": valid,
        "resolution": psf.resolution(component.radius),
        "neighbour": math.inf,
        "extended": True,
        "component": component[:7],
        "size": (component.radius**2 - point**2, component.plus, component.cross),
        "size_covariance": covariance[3:, 3:],
    }
