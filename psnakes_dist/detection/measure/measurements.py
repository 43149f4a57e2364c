"""What is reported of each candidate, in pixels and in the unit of the map."""

import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.large.sources import LargeSource, knot_odds
from psnakes_dist.detection.likelihood.fisher import covariance
from psnakes_dist.detection.measure.bands import add_bands, refer_to_first_map
from psnakes_dist.detection.measure.confusion import confusion_of
from psnakes_dist.detection.measure.goodness import Goodness
from psnakes_dist.detection.measure.large_rows import large_values
from psnakes_dist.detection.measure.leakage import leakage_of
from psnakes_dist.detection.measure.photometer import NODES, Photometer
from psnakes_dist.detection.measure.sizes import NO_SIZE, joint_covariance, size_of
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import is_within
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.detection.population.cirrus import (
    CLEAR,
    CUT,
    ROUGHEST,
    Values,
    cirrus_weight,
    ln_cirrus_density,
    ln_wide_ratio,
)
from psnakes_dist.detection.scene.foreground import ROUGH, Foreground
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.scene import Scene
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.model.systematics import SYSTEMATICS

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
        ("quiet_snr", float),  # without the emission around it; 0 unless it stands out of that too
        ("halo", float, (6,)),  # flux, offset in x and y, and `Component.spread` before the beam
        ("ln_evidence", float),  # ln odds, at one source per pixel
        ("noise", float),  # the amplitude error of a typical source here
        ("non_gaussian", float),
        ("knot_odds", float),  # these five as in `Peaks`
        ("foreground", float),
        ("ln_cirrus_ratio", float),
        ("ln_wide_ratio", float),
        ("cirrus_weight", float),
        ("common_error", float),  # the share of all the bands' fluxes that is uncertain together
        ("reduced_chi2", float),
        ("support", float),  # share of the source's information that falls on valid data
        ("surroundings", float),  # share of valid data within about a FWHM
        ("resolution", float),  # distance within which no other source can be told from it
        ("neighbour", float),  # distance to the nearest accepted source, in FWHM
        ("extended", float),
        ("outside_prior", float),
        ("contaminated", float),
        ("maybe_pair", float),
        ("middle", float, (2,)),  # (x, y) of a close pair's centre, or else the source's own
        ("component", float, (7,)),  # the shape that its flux refers to
        ("size", float, (3,)),  # these two as in `Size`; NaN unless it is extended
        ("size_covariance", float, (3, 3)),
    ]
)
ROUGH_SHARE = 0.4  # of a variance follows the roughness, in emission
NEIGHBOURHOOD = 7.0  # peak widths; beyond it, amplitudes are not correlated enough to matter


class Looks(NamedTuple):
    """What tells a candidate from a cirrus peak; or all the candidates."""

    roughness: Values
    size_excess: Values  # over a point's, in its errors
    ln_source_density: Values  # at its S/N


def measure_all(
    fit: Scene,
    foreground_in: Callable[[Residual], Foreground],
    large_sources: Sequence[LargeSource] = (),
) -> np.ndarray:
    """MEASUREMENT rows of the wanted candidates, with `band_fluxes` and `band_covariance`.

    Clusters also have a `size_curve`, and their flux and its error `at_reference`. Where spectra
    are free, an amplitude or a flux is that of a source of the patch's spectrum with the same S/N.
    """
    psf, sources = fit.psf, [source for source in fit.candidates() if source.wanted]
    knots = [
        sum(
            knot_odds(source.component, large.component, psf.profile.base)
            for large in large_sources
        )
        for source in sources
    ]
    large_sources = [
        large for large in large_sources if is_within(fit.validator.wanted, *large.component.place)
    ]
    rows = np.zeros(
        len(sources) + len(large_sources),
        _dtype(fit.apodised.bands, psf.reference_radius is not None),
    )
    if not len(rows):
        return rows
    goodness_in, photometer = cache(Goodness), Photometer(fit.residual, fit.components())
    confusion_in, leakage = cache(partial(confusion_of, fit)), leakage_of(fit)
    looks = np.empty((len(sources), len(Looks._fields)))
    for at, source in enumerate(sources):
        component = source.component._replace(flux=source.component.flux * (source in fit.accepted))
        nearest, variance = fit.residual.nearest(source.spectrum), source.likelihood.variance
        emission, goodness = foreground_in(nearest), goodness_in(nearest)
        leaked = leakage.inflation(fit.residual, component, variance, source.snr)
        values, looks[at] = measure(source, component, fit, emission, goodness, photometer, leaked)
        if psf.reference_radius is not None:
            sizes = _curve_sizes(psf.radius.lower, psf.radius.upper, psf.reference_radius)
            curve = photometer.at_sizes(component, leaked * variance, source.peak.place, sizes)
            values["size_curve"] = np.vstack([sizes[:-1], *_less_position_bias(*curve[:, :-1])])
            values["at_reference"] = curve[:, -1]
        rows[at] = _record(values, rows.dtype)
        add_bands(rows[at], source, component, photometer, psf)
        # Emission is skewed too, and its peaks have a law of their own.
        if (share := 1 - rows[at]["foreground"]) > 0:
            rows[at]["ln_evidence"] += share * confusion_in(nearest).ln_gain(rows[at]["snr"])
    rows["knot_odds"][: len(sources)] = knots
    _weigh_as_cirrus(rows[: len(sources)], Looks(*looks.T), psf)
    for at, large in enumerate(large_sources, len(sources)):
        rows[at] = _record(large_values(large, fit, photometer), rows.dtype)
    if psf.first_excess:
        refer_to_first_map(rows, psf)
    return rows


def _record(values: dict[str, object], dtype: np.dtype) -> tuple[object, ...]:
    """A field that has no value is 0."""
    return tuple(values.get(name, 0.0) for name in dtype.names or ())


@cache
def _dtype(bands: int, size_curves: bool) -> np.dtype:
    curves = [("size_curve", float, (3, NODES)), ("at_reference", float, (2,))]
    in_bands = [("band_fluxes", float, (2, bands)), ("band_covariance", float, (bands, bands))]
    return np.dtype([*MEASUREMENT.descr, *in_bands, *curves * size_curves])


@lru_cache(maxsize=8)
def _curve_sizes(smallest: float, largest: float, reference: float) -> np.ndarray:
    return np.r_[np.geomspace(smallest, largest, NODES), reference]


def _less_position_bias(flux: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fitting two coordinates to the noise adds 2 to (S/N)², and so 1/(S/N)² to a flux."""
    squared = np.max(flux / error) ** 2
    return flux * (squared / (squared + 1)), error


def measure(
    source: Source,
    subtracted: Component,
    fit: Scene,
    emission: Foreground,
    goodness: Goodness,
    photometer: Photometer,
    leaked: float,
) -> tuple[dict[str, object], Looks]:
    """One row of MEASUREMENT, but for the fields that follow from its looks.

    Emission that has `leaked` into its filter raises its variance by that factor.
    """
    residual, variance = fit.residual.through(source.spectrum), source.likelihood.variance
    psf, accepted, posterior, background = (
        fit.psf,
        fit.accepted,
        source.posterior,
        residual.background,
    )
    component, partner, sigma = (
        source.component,
        fit.partners.get(source),
        psf.sigma(posterior.radius),
    )
    x, y = component.place if source.extended else (posterior.x, posterior.y)
    known = residual.information(posterior.radius, variance)
    reach = max(NEIGHBOURHOOD * residual.peak_width, 3 * source.resolution)
    others = [other.parts[0].place for other in accepted.within(x, y, reach) if other is not source]
    rough = float(emission.roughness[fit.apodised.pixel(x, y)])
    foreground = float(emission.intensity[fit.apodised.pixel(x, y)])
    inflation, contaminated = photometer.contamination(subtracted, variance)
    doubt, squared = fit.contaminants.doubt(source, subtracted), source.snr**2
    # Its evidence loses what those take of its S/N, unless it is clear even so.
    lost = (
        (squared - squared / (inflation * leaked)) / 2 * (squared < CLEAR**2 * inflation * leaked)
    )
    inflation *= leaked
    inflation *= 1 + ROUGH_SHARE * min(foreground / 2, 1) * (min(max(rough, 1.0), ROUGHEST) - 1)
    joint = inflation * joint_covariance(source, fit) if source.extended or partner else None
    inflation *= joint_inflation(residual, np.subtract(others, (x, y))) if others else 1.0

    point, excess = psf.points, 0.0
    is_loud = not background.gaussian[fit.apodised.pixel(x, y)]
    loud = residual.variance_at(x, y) * (1 - 1 / background.loudness[fit.apodised.pixel(x, y)])
    amplitude = (
        source.peak.snr if point else source.component.flux * known.nisnr / known.area
    ) / known.nisnr
    # Errors are taken at the estimate. Under a prior in S/N that is the likeliest amplitude.
    estimate = max(amplitude if fit.validator.in_snr else posterior.amplitude, 1 / known.nisnr)
    errors = inflation * covariance(known, estimate, posterior.radius, not psf.radius.fixed)
    free_known, free_amplitude, radius, free_errors = known, amplitude, posterior.radius, errors
    if point:
        radius = source.free.radius
        free_known = residual.information(radius, variance)
        free_amplitude = max(source.free.snr, 1.0) / free_known.nisnr
        free_errors = inflation * covariance(free_known, free_amplitude, radius, True)
        excess = (radius - source.peak.radius) * math.sqrt(inflation / free_errors[3, 3])
    free_flux_err = _flux_error(psf, free_amplitude, radius, free_errors)
    free_flux, place, size = free_amplitude * free_known.area, errors[:2, :2], NO_SIZE
    if joint is not None and not source.extended:
        place, errors[2, 2] = joint[1:3, 1:3], joint[0, 0] / known.area**2
    elif joint is not None:
        place, size = joint[1:3, 1:3], size_of(source, joint)
        free_flux, free_flux_err = component.flux, math.sqrt(joint[0, 0])
    # What a bright source leaves is rough too, and says nothing of its surroundings.
    rough_around = min(rough, ROUGHEST) / (1 + (SYSTEMATICS.beam * source.peak.snr) ** 2)
    looks = Looks(
        rough_around, excess, fit.validator.ln_source_density(source.peak.snr, known.nisnr)
    )
    nearest = min((math.dist(other, (x, y)) for other in others), default=math.inf)
    pair = [component, partner.component] if partner else []
    return {
        "x": x,
        "y": y,
        "position_covariance": place,
        "amplitude": amplitude,
        "amplitude_err": math.sqrt(errors[2, 2]),
        "mean_amplitude": posterior.amplitude,
        "area": known.area,
        "flux_err": known.area * math.sqrt(errors[2, 2]) if point else free_flux_err,
        "radius": radius,
        "free_flux": free_flux,
        "free_flux_err": free_flux_err,
        "covariance": free_errors,
        "snr": source.peak.snr,
        "quiet_snr": (source.free.snr > CUT)
        * source.free.snr
        * math.sqrt(variance / max(variance - loud, 1e-3 * variance)),
        "halo": _halo(source),
        "ln_evidence": source.ln_evidence + min(doubt.ln_odds, -lost),
        "noise": 1 / residual.information(psf.typical_radius, variance).nisnr,
        "non_gaussian": is_loud or min(foreground, rough) > ROUGH,
        "foreground": foreground,
        "reduced_chi2": goodness.reduced_chi2(source),
        "support": residual.information_share(x, y),
        "surroundings": fit.apodised.support_around(x, y, 2 * sigma),
        "resolution": source.resolution,
        "neighbour": nearest / source.resolution,
        "extended": source.extended,
        "outside_prior": source.outside_prior,
        "contaminated": contaminated or doubt.is_suspect,
        "maybe_pair": source.maybe_pair,
        "middle": np.average([b.place for b in pair], 0, [b.flux for b in pair])
        if pair
        else (x, y),
        "component": (
            component if source.extended or not point else Component(x, y, source.peak.radius, 1.0)
        )[:7],
        "size": size.moments,
        "size_covariance": size.covariance,
    }, looks


def _halo(source: Source) -> tuple[float, ...]:
    if len(source.parts) == 1:
        return (0.0,) * 6
    core, halo = source.parts
    return halo.flux, halo.x - core.x, halo.y - core.y, *halo.spread(-(source.peak.radius**2))


def _weigh_as_cirrus(rows: np.ndarray, looks: Looks, psf: PSF) -> None:
    ln_density = ln_cirrus_density(rows["snr"], looks.roughness) - math.log(psf.beam_area)
    rows["ln_cirrus_ratio"] = ln_density - looks.ln_source_density
    rows["cirrus_weight"] = cirrus_weight(looks.roughness)
    if psf.points:
        rows["ln_wide_ratio"] = ln_wide_ratio(rows["snr"], looks.roughness, looks.size_excess)


def joint_inflation(residual: Residual, offsets: np.ndarray) -> float:
    """The factor by which neighbours of free amplitude raise a source's variance."""
    if not len(offsets):
        return 1.0
    places = np.concatenate([np.zeros((1, 2)), offsets])
    correlation = residual.correlation(*(places[:, None] - places).T)
    return min(max(float(inverse(correlation, 1e-6)[0, 0]), 1.0), 100.0)


def _flux_error(psf: PSF, amplitude: float, radius: float, errors: np.ndarray) -> float:
    """The error of amplitude times area."""
    (own, shared), (_, size) = errors[2:, 2:].tolist()
    slope = amplitude * (psf.area(1.0001 * radius) - (area := psf.area(radius))) / (1e-4 * radius)
    return math.sqrt(max(area**2 * own + 2 * area * slope * shared + slope**2 * size, 0.0))
