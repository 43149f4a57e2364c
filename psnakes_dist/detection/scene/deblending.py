"""The hypotheses that a peak is a source but no point: resolved, or of several components."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from psnakes_dist.detection.likelihood.gaussians import ELLIPSE, FLUX, POINT, ROUND, Fitted
from psnakes_dist.detection.observation.component import Component, Parts
from psnakes_dist.detection.observation.profiles import correlate_grid
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.scene.sources import Source
from psnakes_dist.detection.scene.trial import Kind, Outcome, Trial
from psnakes_dist.detection.search.snakes import summits
from psnakes_dist.kernels.inversion import inverse
from psnakes_dist.kernels.spatial_index import SpatialIndex
from psnakes_dist.model.systematics import SYSTEMATICS

LN_PRIOR = math.log(1 / 30)  # of each of these shapes, against a point
FAINTEST = 8.0  # S/N; below it a source is a point or round, since shapes cannot be told apart
MEMBER_SNR = 4.0  # that each of several components must have, with all the others free
CLOSE = 1.5  # FWHM; components that are closer make one peak, and are fitted as one
CLOSEST = 0.5  # FWHM; two points that are closer look just as a lopsided beam makes one look
SADDLE = 0.9  # of the lower peak; a dip to this between two components makes them two sources


def is_resolved(trial: Trial, component: Component) -> bool:
    """Whether it is wider than an error of the beam could make a point."""
    excess = component.axes[1] ** 2 - trial.peak.radius**2
    return excess > SYSTEMATICS.size * trial.psf.smallest_sigma**2


def round_one(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """The 4-D fit."""
    if is_resolved(trial, trial.round):
        covariance = trial.gaussians.covariance([trial.round], [ROUND])
        fitted = Fitted([trial.round], trial.free.snr**2 / (2 * trial.tempering), covariance)
        yield Outcome(Kind.SOURCE, ((trial.round,),), trial.ln_evidence(fitted), LN_PRIOR, True)


def ellipse(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """One elliptical Gaussian."""
    if _shows_shape(trial, best):
        (own,) = trial.ellipse.components
        if is_resolved(trial, own) and _is_this_peak(trial, [own]):
            yield Outcome(Kind.SOURCE, ((own,),), trial.ln_evidence(trial.ellipse), LN_PRIOR, True)


def pair(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """Two points, from two starts: halves of the ellipse; and the peak, with what is beside it."""
    psf, point, fwhm = trial.psf, trial.point, trial.psf.resolution(trial.peak.radius)
    if not _shows_shape(trial, best) or psf.sigma(trial.free.radius) > fwhm:
        return
    if psf.sigma(trial.ellipse.components[0].axes[0]) > 1.3 * psf.smallest_sigma:
        return  # two points are wide in one direction only
    x, y, snr = _around(trial, CLOSE * fwhm, fwhm / 4)
    left = snr - trial.peak.snr * trial.residual.correlation(*np.meshgrid(x - point.x, y - point.y))
    row, column = divmod(int(left.argmax()), len(x))
    beside = Component(x[column], y[row], point.radius, point.flux * left.max() / trial.peak.snr)
    starts = _halves(trial.ellipse.components[0], point.radius), [point, beside]
    fitted = max(
        (trial.gaussians.fit(own, POINT, trial.limits) for own in starts), key=_ln_likelihood
    )
    one, other = sorted(fitted.components, key=lambda own: -own.flux)
    if other.flux <= 0 or not (apart := math.dist(one.place, other.place) / fwhm):
        return
    # Within a beam the priors alone must not split a source: the data have to.
    told = apart > 1 or (apart > CLOSEST and fitted.ln_likelihood > trial.ellipse.ln_likelihood + 1)
    told = told and _are_separate(trial, fitted)
    yield Outcome(
        Kind.SOURCE, ((one,), (other,)), trial.ln_evidence(fitted), LN_PRIOR - 1, is_told=told
    )


def two_ellipses(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """Two sources, if there is a saddle between them; and else a core with its halo."""
    if not _shows_shape(trial, best) or trial.free.snr < 2 * FAINTEST:
        return
    (whole,), gaussians, point = trial.ellipse.components, trial.gaussians, trial.point
    size = min(max(2 * whole.radius, 3 * point.radius), trial.limits[1])
    more = [point, Component(*whole.place, size, whole.flux)]
    gains = [gaussians.gain([whole, own._replace(flux=0.0)], [ELLIPSE, FLUX]) for own in more]
    if max(gains) < MEMBER_SNR**2 / 2:
        return
    starts = [
        [
            own._replace(flux=share * own.flux)
            for own, share in ((whole, 0.8), (more[np.argmax(gains)], 0.3))
        ]
    ]
    if whole.axes[1] > 2 * point.radius:
        starts.append(_halves(whole, whole.axes[0]))
    for start in starts:
        objects: tuple[Parts, ...]
        fitted, base = gaussians.fit(start, ELLIPSE, trial.limits), trial.psf.profile.base
        core, halo = fitted.components
        if min(core.flux, halo.flux) <= 0 or not (
            is_resolved(trial, core) or is_resolved(trial, halo)
        ):
            continue
        light = _light_between(core, halo, base)
        core, halo = (core, halo) if light[0] > light[-1] else (halo, core)
        rims = np.minimum(np.maximum.accumulate(light), np.maximum.accumulate(light[::-1])[::-1])
        is_beside = math.dist(core.place, halo.place) > CLOSE * trial.psf.resolution(core.radius)
        is_beside &= bool(halo.falloff(base, *core.place) < 1 / math.e)
        if is_beside or np.any(light < SADDLE * rims):
            objects = ((core,), (halo,)) if _are_separate(trial, fitted) else ()
        else:
            objects = ((core, halo),) if _is_this_peak(trial, [core, halo]) else ()
        if objects:
            yield Outcome(Kind.SOURCE, objects, trial.ln_evidence(fitted), 1.5 * LN_PRIOR, True)


def crowd(trial: Trial, best: Outcome) -> Iterator[Outcome]:
    """A point, among other peaks that the `best` shape has taken for its own light.

    Those are left for the search. Both hypotheses are credited with what further points would gain.
    """
    parts, peak = [own for parts in best.objects for own in parts], trial.peak
    reach, fwhm = 2.5 * max(own.axes[1] for own in parts), trial.psf.resolution(peak.radius)
    if reach < CLOSE * fwhm or best.kind is not Kind.SOURCE:
        return
    x, y, snr = _around(trial, reach, 1.0)
    columns, rows = summits(snr - MEMBER_SNR).astype(int).T
    others = np.hypot(x[columns] - peak.x, y[rows] - peak.y) > fwhm
    others &= (np.minimum(columns, rows) > 0) & (np.maximum(columns, rows) < len(x) - 1)
    if others.any():
        places = np.r_[[peak.place], np.c_[x[columns], y[rows]][others]]
        seen = np.r_[peak.snr, snr[rows, columns][others]]
        correlation = trial.residual.correlation(*(places[:, None] - places).T)
        left = seen[1:] - [trial.height_of(parts, *place) for place in places[1:].tolist()]
        gain = seen @ inverse(correlation, 1e-3) @ seen - peak.snr**2
        gain -= np.sum(np.maximum(left, MEMBER_SNR) ** 2)
        yield Outcome(Kind.SOURCE, ((trial.point,),), gain / (2 * trial.tempering))


def share_halos(residual: Residual, sources: SpatialIndex[Source]) -> None:
    """Divide each halo among the cores that it lies under, by its height at each.

    The two lobes of a double often merge into one halo, which the brighter core has taken.
    """
    psf = residual.psf
    for source in [own for own in sources if len(own.parts) == 2]:
        core, halo = source.parts
        cores = [source] + [
            own
            for own in sources.within(*halo.place, 2 * psf.sigma(halo.axes[1]))
            if len(own.parts) == 1
            and core.flux / 4 < own.parts[0].flux
            and own.parts[0].radius < halo.radius
        ]
        if len(cores) > 1:
            heights = np.array([halo.falloff(psf.profile.base, *c.parts[0].place) for c in cores])
            residual.restore(halo)
            for own, share in zip(cores, (heights / heights.sum()).tolist(), strict=True):
                own.parts, own.extended = (
                    (own.parts[0], halo._replace(flux=share * halo.flux)),
                    True,
                )
                residual.subtract(own.parts[1])


def _shows_shape(trial: Trial, best: Outcome) -> bool:
    return trial.free.snr > FAINTEST and best.kind is Kind.SOURCE


def _is_this_peak(trial: Trial, components: Sequence[Component]) -> bool:
    """A shape that gives under half of the peak is something else, beneath it."""
    explained = trial.height_of(components, *trial.peak.place) > trial.peak.snr / 2
    return explained and not trial.others.covers(*components[0].place)


def _are_separate(trial: Trial, fitted: Fitted) -> bool:
    fluxes = np.array([own.flux for own in fitted.components])
    variances = fitted.covariance.diagonal()[:: len(fitted.covariance) // 2]
    clear = fluxes**2 > MEMBER_SNR**2 * (variances + (SYSTEMATICS.beam * fluxes[::-1]) ** 2)
    return bool(clear.all()) and not any(
        trial.others.covers(*own.place) for own in fitted.components
    )


def _light_between(one: Component, other: Component, base: float) -> np.ndarray:
    """Of both, on the way from the middle of one to that of the other."""
    x, y = np.linspace(one.place, other.place, 21).T
    return np.add(*(own.flux / own.area(base) * own.falloff(base, x, y) for own in (one, other)))


def _halves(whole: Component, radius: float) -> list[Component]:
    """Two round ones, as far apart as gives them the ellipse's moments."""
    dx, dy = np.divide(whole.half_length, math.sqrt(3)) + 0.01
    return [Component(whole.x + s * dx, whole.y + s * dy, radius, whole.flux / 2) for s in (1, -1)]


def _around(trial: Trial, reach: float, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x, y, and the S/N of a point at each (y, x), on a grid about the peak."""
    likelihood, (x, y, radius, _) = trial.likelihood, trial.peak
    offsets = step * np.arange(-round(reach / step), round(reach / step) + 1)
    totals = correlate_grid(
        likelihood.weighted, likelihood.profile, x + offsets, y + offsets, radius
    )
    return (
        x + offsets,
        y + offsets,
        totals * trial.residual.flux_error(radius, 1 / likelihood.variance),
    )


def _ln_likelihood(fitted: Fitted) -> float:
    return fitted.ln_likelihood
