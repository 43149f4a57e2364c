"""What is reported of an object far larger than the beam."""

import math

import numpy as np

from psnakes_dist.detection.fitting.host_fit import gaussian_at
from psnakes_dist.detection.fitting.hosts import Host
from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.measure.photometer import Photometer
from psnakes_dist.detection.patch.likelihood import information
from psnakes_dist.detection.validation.lumps import (
    ln_lump_density,
    ln_wide_ratio,
    lump_weight,
    terrain_of,
)

ROUGHNESS = (
    3.0  # usual at the clouds of simulated dust; that on a host is its own, and says nothing
)


def host_values(
    host: Host, fit: JointFit, unevenness: float, photometer: Photometer
) -> dict[str, object]:
    """Fields of MEASUREMENT. It is weighed as a resolved source whose S/N is its contrast."""
    (blob, covariance, snr), optics, frame = host, fit.optics, fit.frame
    point, base = optics.typical_radius, optics.stamp.base
    known, flux_err = information(fit.residual.likelihood, point), math.sqrt(covariance[0, 0])
    area = known.area * blob.area(0.0) / (2 * math.pi * point**2)
    slopes = np.zeros((4, 6))
    slopes[0, 1], slopes[1, 2], slopes[3, 3] = 1, 1, 1 / (2 * blob.radius)
    slopes[2, [0, 3]] = 1 / area, -blob.flux / (area * blob.radius**2)
    errors, ln_density = (
        slopes @ covariance @ slopes.T,
        fit.validator.ln_source_density(snr, known.nisnr),
    )
    y, x = np.ogrid[: frame.shape[0], : frame.shape[1]]
    light = gaussian_at(blob, base, x, y) * frame.taper
    valid = 1.0 if frame.holes is None else float(light[~frame.holes].sum() / light.sum())
    bands = np.outer([blob.flux, flux_err], optics.spectrum)
    if frame.bands > 1:
        own = photometer.in_bands(blob)
        bands = np.array([own[0], np.hypot(own[1], own[0] * flux_err / blob.flux)])
    return {
        "x": blob.x,
        "y": blob.y,
        "middle": blob[:2],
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
        "terrain": terrain_of(unevenness, True),
        "ln_lump_ratio": ln_lump_density(snr, ROUGHNESS) - math.log(optics.beam_area) - ln_density,
        "ln_wide_ratio": ln_wide_ratio(snr, 1.0, snr),
        "lump_weight": lump_weight(ROUGHNESS),
        "reduced_chi2": np.nan,
        "support": valid,
        "surroundings": valid,
        "core": optics.core(blob.radius),
        "neighbour": math.inf,
        "extended": True,
        "blob": blob,
        "size": (blob.radius**2 - point**2, blob.plus, blob.cross),
        "size_covariance": covariance[3:, 3:],
    }
