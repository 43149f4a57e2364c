"""What is reported of each candidate, in pixels and in the unit of the map."""

import math
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.hosts import Host
from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.fitting.sources import Source
from psnakes_dist.detection.measure.goodness import Goodness
from psnakes_dist.detection.measure.host_rows import host_values
from psnakes_dist.detection.measure.photometer import NODES, Photometer
from psnakes_dist.detection.measure.roughness import Roughness
from psnakes_dist.detection.measure.sizes import NO_SIZE, joint_covariance, size_of
from psnakes_dist.detection.patch.blobs import Blob
from psnakes_dist.detection.patch.fisher import covariance
from psnakes_dist.detection.patch.inputs import is_within
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.detection.patch.small_matrices import inverse
from psnakes_dist.detection.validation.lumps import (
    LOUD_TERRAIN,
    ROUGHEST,
    Values,
    ln_lump_density,
    ln_wide_ratio,
    lump_weight,
    terrain_of,
)

MEASUREMENT = np.dtype(
    [
        ("x", float),  # posterior means, or the peak under Laplace's evidence
        ("y", float),
        ("position_covariance", float, (2, 2)),
        ("amplitude", float),  # the likeliest, whatever the prior
        ("amplitude_err", float),
        ("mean_amplitude", float),  # the posterior mean
        ("area", float),  # flux over amplitude
        ("flux_err", float),
        ("radius", float),
        ("free_flux", float),  # of the 4-D fit, or of the ellipse
        ("free_flux_err", float),
        ("covariance", float, (4, 4)),  # of the 4-D fit's x, y, amplitude and radius
        ("snr", float),
        ("ln_evidence", float),  # ln odds, at one source per pixel
        ("noise", float),  # the amplitude error of a typical source here
        ("non_gaussian", float),
        ("terrain", float),  # these four as in `Peaks`
        ("ln_lump_ratio", float),
        ("ln_wide_ratio", float),
        ("lump_weight", float),
        ("reduced_chi2", float),
        ("support", float),  # share of the source's information that falls on valid data
        ("surroundings", float),  # share of valid data within about a FWHM
        ("core", float),  # distance within which no other source can be told from it
        ("neighbour", float),  # distance to the nearest accepted source, in FWHM
        ("extended", float),
        ("outside_prior", float),
        ("contaminated", float),
        ("maybe_pair", float),
        ("middle", float, (2,)),  # (x, y) of a close pair's centre, or else the source's own
        ("blob", float, (len(Blob._fields),)),  # the shape that its flux refers to
        ("size", float, (3,)),  # these two as in `Size`; NaN unless it is extended
        ("size_covariance", float, (3, 3)),
    ]
)
ROUGH_SHARE = 0.4  # of a variance follows the roughness, in emission
CLEARLY_ROUGH = 1.5
NEIGHBOURHOOD = 7.0  # peak widths; beyond it, amplitudes are not correlated enough to matter


class Looks(NamedTuple):
    """What tells a candidate from a lump; or all the candidates."""

    roughness: Values
    size_excess: Values  # over a point's, in its errors
    ln_source_density: Values  # at its S/N


def measure_all(fit: JointFit, roughness: Roughness, hosts: Sequence[Host] = ()) -> np.ndarray:
    """MEASUREMENT rows of the wanted candidates, with `band_fluxes`. Clusters also have a
    `size_curve`, and their flux and its error `at_reference`."""
    optics, sources = fit.optics, [source for source in fit.candidates() if source.wanted]
    hosts = [host for host in hosts if is_within(fit.validator.wanted, *host.blob[:2])]
    rows = np.zeros(
        len(sources) + len(hosts), _dtype(fit.frame.bands, optics.reference_radius is not None)
    )
    if not len(rows):
        return rows
    goodness, photometer = Goodness(fit.residual), Photometer(fit.residual, fit.blobs())
    looks = np.empty((len(sources), len(Looks._fields)))
    for at, source in enumerate(sources):
        blob = source.blob._replace(flux=source.blob.flux * (source in fit.accepted))
        values, looks[at] = measure(source, blob, fit, roughness, goodness, photometer)
        if fit.frame.bands > 1:
            values += (photometer.in_bands(blob),)
        else:
            own = optics.spectrum[0]
            error = fit.residual.flux_error(blob.radius, source.likelihood.variance)
            values += ([[own * source.blob.flux], [abs(own) * error]],)
        if optics.reference_radius is not None:
            sizes = _curve_sizes(optics.radius.lower, optics.radius.upper, optics.reference_radius)
            curve = photometer.at_sizes(blob, source.likelihood, source.peak[:2], sizes)
            values += (np.vstack([sizes[:-1], *_less_position_bias(*curve[:, :-1])]), curve[:, -1])
        rows[at] = values
    _weigh_as_lumps(rows[: len(sources)], Looks(*looks.T), optics)
    for row, host in zip(rows[len(sources) :], hosts, strict=True):
        for name, value in host_values(host, fit, roughness.unevenness, photometer).items():
            row[name] = value
    return rows


@cache
def _dtype(bands: int, size_curves: bool) -> np.dtype:
    curves = [("size_curve", float, (3, NODES)), ("at_reference", float, (2,))]
    return np.dtype([*MEASUREMENT.descr, ("band_fluxes", float, (2, bands)), *curves * size_curves])


@lru_cache(maxsize=8)
def _curve_sizes(smallest: float, largest: float, reference: float) -> np.ndarray:
    return np.r_[np.geomspace(smallest, largest, NODES), reference]


def _less_position_bias(flux: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fitting two coordinates to the noise adds 2 to (S/N)², and so 1/(S/N)² to a flux."""
    squared = np.max(flux / error) ** 2
    return flux * (squared / (squared + 1)), error


def measure(
    source: Source,
    subtracted: Blob,
    fit: JointFit,
    roughness: Roughness,
    goodness: Goodness,
    photometer: Photometer,
) -> tuple[tuple[object, ...], Looks]:
    """One row of MEASUREMENT, but for the fields that follow from its looks."""
    residual, accepted, variance = fit.residual, fit.accepted, source.likelihood.variance
    optics, likelihood, posterior = fit.optics, source.likelihood, source.posterior
    blob, twin, sigma = source.blob, fit.twins.get(source.blob), optics.sigma(posterior.radius)
    x, y = blob[:2] if source.extended else (posterior.x, posterior.y)
    known = residual.information(posterior.radius, variance)
    reach = max(NEIGHBOURHOOD * residual.peak_width, 3 * source.core)
    others = [other.blob[:2] for other in accepted.within(x, y, reach) if other is not source]
    rough = float(roughness.level[fit.frame.pixel(x, y)])
    terrain = int(terrain_of(roughness.unevenness, residual.is_gaussian_at(x, y)))
    inflation, contaminated = photometer.contamination(subtracted, likelihood)
    if terrain > 1:
        inflation *= 1 + ROUGH_SHARE * (min(max(rough, 1.0), ROUGHEST) - 1)
    joint = inflation * joint_covariance(source, fit) if source.extended or twin else None
    inflation *= joint_inflation(residual, np.subtract(others, (x, y))) if others else 1.0

    point, excess = optics.points, 0.0
    amplitude = (
        source.peak.snr if point else source.blob.flux * known.nisnr / known.area
    ) / known.nisnr
    # Errors are taken at the estimate. Under a prior in S/N that is the likeliest amplitude.
    estimate = max(amplitude if fit.validator.in_snr else posterior.amplitude, 1 / known.nisnr)
    errors = inflation * covariance(known, estimate, posterior.radius, not optics.radius.fixed)
    free_known, free_amplitude, radius, free_errors = known, amplitude, posterior.radius, errors
    if point:
        radius = source.free.radius
        free_known = residual.information(radius, variance)
        free_amplitude = max(source.free.snr, 1.0) / free_known.nisnr
        free_errors = inflation * covariance(free_known, free_amplitude, radius, True)
        excess = (radius - source.peak.radius) * math.sqrt(inflation / free_errors[3, 3])
    free_flux_err = _flux_error(optics, free_amplitude, radius, free_errors)
    free_flux, place, size = free_amplitude * free_known.area, errors[:2, :2], NO_SIZE
    if joint is not None and twin:
        place, errors[2, 2] = joint[1:3, 1:3], joint[0, 0] / known.area**2
    elif joint is not None:
        place, size = joint[1:3, 1:3], size_of(source, joint)
        free_flux, free_flux_err = blob.flux, math.sqrt(joint[0, 0])
    looks = Looks(rough, excess, fit.validator.ln_source_density(source.peak.snr, known.nisnr))
    return (
        (
            x,
            y,
            place,
            amplitude,
            math.sqrt(errors[2, 2]),
            posterior.amplitude,
            known.area,
            known.area * math.sqrt(errors[2, 2]) if point else free_flux_err,
            radius,
            free_flux,
            free_flux_err,
            free_errors,
            source.peak.snr,
            posterior.ln_evidence,
            1 / residual.information(optics.typical_radius, variance).nisnr,
            terrain == LOUD_TERRAIN or (terrain > 1 and rough > CLEARLY_ROUGH),
            terrain,
            *[0.0] * 3,  # from the looks
            goodness.reduced_chi2(source),
            residual.information_share(x, y),
            fit.frame.support_around(x, y, 2 * sigma),
            source.core,
            min((math.dist(other, (x, y)) for other in others), default=math.inf) / source.core,
            source.extended,
            source.outside_prior,
            contaminated,
            source.maybe_pair,
            np.average([blob[:2], twin[:2]], 0, [blob.flux, twin.flux]) if twin else (x, y),
            blob if source.extended or not point else Blob(x, y, source.peak.radius, 1.0),
            *size,
        ),
        looks,
    )


def _weigh_as_lumps(rows: np.ndarray, looks: Looks, optics: Optics) -> None:
    ln_density = ln_lump_density(rows["snr"], looks.roughness) - math.log(optics.beam_area)
    rows["ln_lump_ratio"] = ln_density - looks.ln_source_density
    rows["lump_weight"] = lump_weight(looks.roughness)
    if optics.points:
        rows["ln_wide_ratio"] = ln_wide_ratio(rows["snr"], looks.roughness, looks.size_excess)


def joint_inflation(residual: Residual, offsets: np.ndarray) -> float:
    """The factor by which neighbours of free amplitude raise a source's variance."""
    if not len(offsets):
        return 1.0
    places = np.concatenate([np.zeros((1, 2)), offsets])
    correlation = residual.correlation(*(places[:, None] - places).T)
    return min(max(float(inverse(correlation, 1e-6)[0, 0]), 1.0), 100.0)


def _flux_error(optics: Optics, amplitude: float, radius: float, errors: np.ndarray) -> float:
    """The error of amplitude times area."""
    (own, shared), (_, size) = errors[2:, 2:].tolist()
    slope = (
        amplitude * (optics.area(1.0001 * radius) - (area := optics.area(radius))) / (1e-4 * radius)
    )
    return math.sqrt(max(area**2 * own + 2 * area * slope * shared + slope**2 * size, 0.0))
