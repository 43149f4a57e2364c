"""The fields of a measurement that several bands add, or change."""

import math

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import flux_error
from psnakes_dist.detection.measure.photometer import Photometer
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.detection.scene.sources import Source


def add_bands(
    row: np.void, source: Source, subtracted: Component, photometer: Photometer, psf: PSF
) -> None:
    """Its fluxes in each. All that was measured with its own spectrum becomes the sought one's."""
    spectrum, variance = source.spectrum or psf.spectrum, source.likelihood.variance
    if len(spectrum) == 1:
        error = abs(spectrum[0]) * flux_error(source.likelihood, subtracted.radius)
        row["band_fluxes"] = [[spectrum[0] * source.component.flux], [error]]
        row["band_covariance"] = error**2
        return
    bands = photometer.in_bands(subtracted, variance, source.parts)
    if psf.follows == "exactly":
        row["contaminated"] = row["contaminated"] or photometer.has_odd_spectrum(bands)
    else:  # what the shape, the place and the emission add to its error is common to the bands
        more = row["free_flux_err" if source.extended else "flux_err"] ** 2
        more = max(more - bands.as_spectrum(spectrum)[1], 0.0)
        row["common_error"] = math.sqrt(more) / max(source.component.flux, row["flux_err"])
    for name, value in bands.fields().items():
        row[name] = value
    of_point = of_total = source.snr / source.peak.snr
    if source.extended and psf.follows == "as a rule":
        of_total = max(bands.as_spectrum(psf.spectrum)[0] / row["free_flux"], of_point / 3)
    for name in ("snr", "quiet_snr", "amplitude", "mean_amplitude"):
        row[name] *= of_point
    row["free_flux"] *= of_total
    row["halo"][0] *= of_total


def refer_to_first_map(rows: np.ndarray, psf: PSF) -> None:
    """The radii of a search for points, which were sizes in the sharpest band."""
    radii = np.array(list(map(psf.in_first_map, rows["radius"])))
    slopes = (rows["radius"] / radii)[:, None]
    rows["covariance"][:, 3] *= slopes
    rows["covariance"][:, :, 3] *= slopes
    rows["radius"] = radii
    rows["component"][:, 2] = list(map(psf.in_first_map, rows["component"][:, 2]))
