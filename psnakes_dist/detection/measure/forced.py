"""Forced photometry: fluxes at given places, fitted jointly with their neighbours."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.detection.measure.measurements import NEIGHBOURHOOD
from psnakes_dist.detection.measure.photometer import BandFluxes, Photometer
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.scene.linear_solve import SAME_PLACE, solve_fluxes, stand_ins
from psnakes_dist.detection.scene.scene import Scene

CLOSE = 2.0  # FWHM, within which a detected source may move
NUDGE = 0.5  # peak widths, by which a copy of a neighbour stands for the freedom of its position


class Forced(NamedTuple):
    """One entry for each place."""

    radius: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    reference_flux: np.ndarray  # these two at the reference radius, if there is one
    reference_error: np.ndarray
    area: np.ndarray  # flux over amplitude
    support: np.ndarray  # share of the information that falls on valid data
    neighbour: np.ndarray  # distance to the nearest other source or place, in FWHM
    surroundings: np.ndarray  # share of valid data within about a FWHM
    band_fluxes: np.ndarray
    band_covariance: np.ndarray


def forced_fluxes(fit: Scene, places: np.ndarray) -> Forced:
    """The flux at each place, which is a row of (x, y, radius) in pixels.

    The places are fitted jointly, with each other and with the detected sources beside them. The
    errors allow for the unknown fluxes of both, and for those sources' unknown positions.
    """
    residual, psf = fit.residual, fit.psf
    fwhm, reach = psf.resolution(psf.typical_radius), NEIGHBOURHOOD * residual.peak_width
    detected, asked = [], KDTree(places[:, :2])
    for component in fit.components():
        if component.is_contaminant:
            continue
        if asked.query(component.place)[0] < SAME_PLACE * psf.resolution(
            min(component.radius, psf.radius_range[1])
        ):
            residual.restore(component)
        else:
            detected.append(component)
    firsts = stand_ins(places[:, :2], fwhm)
    order = {first: at for at, first in enumerate(dict.fromkeys(firsts))}
    beside = [own for own in detected if asked.query(own.place)[0] < reach and not own.is_line]
    free = [Component(x, y, radius, 0.0) for x, y, radius in places[list(order)].tolist()] + [
        own._replace(flux=0.0, spectrum=()) for own in beside
    ]
    centres = np.array([own.place for own in (*free[: len(order)], *detected)])
    apart = KDTree(centres).query(centres, [2])[0][:, 0]
    for own in beside:
        away = own.place - places[asked.query(own.place)[1], :2]
        if (distance := math.hypot(*away)) < CLOSE * fwhm:
            x, y = own.place + NUDGE * residual.peak_width * away / distance
            free.append(own._replace(x=x, y=y, spectrum=()))
    steps, variances, alone = solve_fluxes(residual, free)
    fitted = [own._replace(flux=step) for own, step in zip(free, steps.tolist(), strict=True)]
    for own in fitted:
        residual.add(own, -1.0)

    subtracted = [*fitted, *detected, *fit.contaminants.points]
    photometer, results, in_bands = Photometer(residual, subtracted), [], []
    for (x, y, radius), at in zip(places.tolist(), map(order.__getitem__, firsts), strict=True):
        sizes = np.array([radius, psf.reference_radius or radius])
        variance = residual.variance_of_fit(x, y)
        flux, error = photometer.at_sizes(fitted[at], variance, (x, y), sizes)
        error *= math.sqrt(variances[at] / alone[at])
        results.append(
            (
                *(radius, flux[0], error[0], flux[1], error[1], psf.area(radius)),
                residual.information_share(x, y),
                apart[at] / fwhm,
                fit.apodised.support_around(x, y, 2 * psf.sigma(radius)),
            )
        )
        own = Component(x, y, radius, fitted[at].flux)
        if len(psf.spectrum) > 1:
            in_bands.append(photometer.in_bands(own, variance, (fitted[at],)))
        else:
            in_bands.append(
                BandFluxes(flux[:1] * psf.spectrum, np.diag(error[:1] * psf.spectrum) ** 2)
            )
    return Forced._make([*np.transpose(results), *map(np.array, zip(*in_bands, strict=True))])
