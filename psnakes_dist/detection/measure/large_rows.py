"""What is reported of an object far larger than the beam."""

import math

import numpy as np

from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.large_fit import gaussian_at
from psnakes_dist.detection.fitting.large_sources import LargeSource
from psnakes_dist.detection.measure.photometer import Photometer
from psnakes_dist.detection.patch.likelihood import information
from psnakes_dist.detection.validation.cirrus import (
    cirrus_weight,
    foreground_of,
    ln_cirrus_density,
    ln_wide_ratio,
)

ROUGHNESS = (
    3.0  # usual at the knots of simulated dust; that on a large source is its own, and says nothing
)


def large_values(
    large: LargeSource, fit: JointFit, unevenness: float, photometer: Photometer
) -> dict[str, object]:
    """Fields of MEASUREMENT. It is weighed as a resolved source whose S/N is its contrast."""
    (blob, covariance, snr), psf, apodised = large, fit.psf, fit.apodised
    point, base = psf.typical_radius, psf.profile.base
    known, flux_err = information(fit.residual.likelihood, point), math.sqrt(covariance[0, 0])
    area = known.area * blob.area(0.0) / (2 * math.pi * point**2)
    slopes = np.zeros((4, 6))
    slopes[0, 1], slopes[1, 2], slopes[3, 3] = 1, 1, 1 / (2 * blob.radius)
    slopes[2, [0, 3]] = 1 / area, -blob.flux / (area * blob.radius**2)
    errors = slopes @ covariance @ slopes.T
    ln_density = fit.validator.ln_source_density(snr, known.nisnr)
    y, x = np.ogrid[: apodised.shape[0], : apodised.shape[1]]
    light = gaussian_at(blob, base, x, y) * apodised.taper
    valid = 1.0 if apodised.holes is None else float(light[~apodised.holes].sum() / light.sum())
    bands = np.outer([blob.flux, flux_err], psf.spectrum)
    if apodised.bands > 1:
        own = photometer.in_bands(blob)
        bands = np.array([own[0], np.hypot(own[1], own[0] * flux_err / blob.flux)])
    return {
        "x": blob.x,
        "y": blob.y,
        "middle": blob.place,
        "position_covariance": errors[:2, :2],
        "amplitude": blob.flux / area,
        "mean_amplitude": blob.flux / area,
        "amplitude_err": flux_err / area,
        "area": known.area,
        "flux_err": flux_err * known.area / area,
        "radius": blob.radius,
        "free_flux": blob.flux,
        "free_flux_err": flux_err,
        "band_fluxes": bands,
        "covariance": errors,
        "snr": snr,
        "ln_evidence": ln_density + snr**2 / 2 + math.log(2 * math.pi * (blob.radius / snr) ** 2),
        "noise": fit.background.typical_error(point) / known.area,
        "foreground": foreground_of(unevenness, True),
        "ln_cirrus_ratio": ln_cirrus_density(snr, ROUGHNESS) - math.log(psf.beam_area) - ln_density,
        "ln_wide_ratio": ln_wide_ratio(snr, 1.0, snr),
        "cirrus_weight": cirrus_weight(ROUGHNESS),
        "reduced_chi2": np.nan,
        "support": valid,
        "surroundings": valid,
        "resolution": psf.resolution(blob.radius),
        "neighbour": math.inf,
        "extended": True,
        "blob": blob,
        "size": (blob.radius**2 - point**2, blob.plus, blob.cross),
        "size_covariance": covariance[3:, 3:],
    }
