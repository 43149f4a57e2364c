"""A peak's own spectrum: what it is fitted and subtracted with, and what that does to its odds."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.component import Component, Parts
from psnakes_dist.detection.population.spectra import Seen, ln_evidence_of, weigh_spectra
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.model.spectrum_prior import Kind

WORTH_A_FILTER = 6.0  # χ²; a peak whose own spectrum gains less keeps the one that it was found by
SAME_NOISE = 1.15  # filters whose variances are within this factor are taken to have the same


class AsSought(NamedTuple):
    """A peak that was fitted with one spectrum, as a source of those that are sought."""

    snr: float
    ln_gain: float = 0.0  # its ln evidence as that, over the fit's
    ln_gain_as_any: float = 0.0  # the same as a source of any spectrum, which is subtracted too


def seen_at(residual: Residual, parts: Parts) -> Seen:
    """What the bands have of a profile, in the typical noise."""
    return Seen(residual.weights.seen(residual.maps, parts), residual.weights.normal(parts))


def in_local_noise(
    seen: Seen, residual: Residual, x: float, y: float, variance: float = 0.0
) -> Seen:
    """Where some filters are louder than others, there is emission with their spectra.

    `variance` is that of a fit in the residual's filter. By default it is the one that holds now.
    """
    variances, own = filter_variances(residual, x, y), residual.variance_at(x, y)
    fitted = variance or residual.variance_of_fit(x, y)
    if variances.max() < SAME_NOISE * variances.min():
        return seen.in_noise(fitted)
    seen = seen.in_noise(variances.min() * fitted / own)
    return seen.allowing(emission_covariance(residual, variances / variances.min(), seen.normal))


def filter_variances(residual: Residual, x: float, y: float) -> np.ndarray:
    pixel = residual.apodised.pixel(x, y)
    return np.array([own.variance.item(pixel) for own in residual.noise.backgrounds])


def emission_covariance(residual: Residual, ratios: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Of the bands' fluxes: what would raise the filters' variances by these `ratios`."""
    from scipy.optimize import nnls

    spectra = np.array([own.spectrum for own in residual.noise.backgrounds])
    products = spectra @ normal @ spectra.T
    norms = np.maximum(products.diagonal(), 1e-300)
    shared = products**2 / np.outer(norms, norms)
    heights = nnls(shared / ratios[:, None], np.maximum(ratios - 1, 0) / ratios)[0]
    return spectra.T * (heights / norms) @ spectra


def better_filter(residual: Residual, parts: Parts) -> Residual | None:
    """That of the spectrum which a source with this shape has, unless the present one will do."""
    if residual.psf.follows == "exactly":
        return None
    seen = in_local_noise(seen_at(residual, parts), residual, *parts[0].place)
    spectrum = _likeliest(residual, seen)[0]
    enough = seen.snr_of(np.array(spectrum)) ** 2 - WORTH_A_FILTER
    for own in (residual, residual.nearest(spectrum)):
        if max(seen.snr_of(np.array(own.spectrum or own.psf.spectrum)), 0) ** 2 > enough:
            return None if own == residual else own
    return residual.through(spectrum)


def reversed_spectrum(residual: Residual) -> tuple[float, ...]:
    """Minus the filter's spectrum, if most of its S/N is from negative fluxes; else ().

    A peak in such a filter is a thing of the other sign.
    """
    if min(spectrum := residual.spectrum, default=0) >= 0:
        return ()
    balance = np.abs(spectrum) * spectrum @ residual.weights.point_normal.diagonal()
    return tuple(-own for own in spectrum) if balance < 0 else ()


def with_own_spectra(residual: Residual, one: Component, other: Component) -> list[Component]:
    """Two that were fitted with one spectrum, with their fluxes in each band fitted together."""
    if residual.psf.follows == "exactly":
        return [one, other]
    shared, fitted = residual.weights.normal((one,), (other,)), []
    seen = [seen_at(residual, (own,)) for own in (one, other)]
    for own, ours, theirs, beside in zip((one, other), seen, seen[::-1], (other, one), strict=True):
        # Each of the other's fluxes may be as large as its whole S/N.
        fluxes = residual.psf.fluxes_of(beside)
        free = np.diag(
            fluxes @ theirs.normal @ fluxes / np.maximum(theirs.normal.diagonal(), 1e-300)
        )
        taken = shared @ theirs.posterior_covariance(free + 4 * np.outer(fluxes, fluxes))
        alone = Seen(ours.rho - taken @ theirs.rho, ours.normal - taken @ shared)
        spectrum, flux = _likeliest(residual, in_local_noise(alone, residual, *own.place))
        fitted.append(own._replace(spectrum=spectrum, flux=flux))
    return fitted


def as_sought(residual: Residual, x: float, y: float, radius: float, snr: float) -> AsSought:
    """For a peak that has this `snr` in the residual's filter."""
    psf, prior = residual.psf, residual.psf.spectrum_prior
    if psf.follows != "freely" and not residual.spectrum:
        return AsSought(snr)
    seen = seen_at(residual, (Component(x, y, radius, 1.0),))
    seen, fitted = seen.in_noise(residual.variance_of_fit(x, y)), ln_evidence_of(snr)
    if psf.follows == "freely":
        variances = filter_variances(residual, x, y) / residual.variance_at(x, y)
        of_each = variances[residual.noise.model.bank.nearest]
        weighed = weigh_spectra(
            seen, prior, np.where(prior.kinds == Kind.ANY, variances.max(), of_each)
        )
        gain = float(weighed.ln_total(prior.weights)) - fitted
        return AsSought(max(snr, weighed.snr[weighed.shares(prior.weights).argmax()]), gain, gain)
    sought = seen.snr_of(np.array(psf.spectrum))
    gain, as_any = ln_evidence_of(sought), weigh_spectra(seen, prior).ln_total(prior.weights)
    return AsSought(sought, gain - fitted, max(gain, float(as_any)) - fitted)


def _likeliest(residual: Residual, seen: Seen) -> tuple[tuple[float, ...], float]:
    """A spectrum that gives a point the error of the one sought, and the flux that goes with it."""
    prior, normal = residual.psf.spectrum_prior, residual.weights.point_normal
    fluxes, sought = weigh_spectra(seen, prior).mean_fluxes(prior.weights), residual.psf.spectrum
    flux = math.sqrt(max(fluxes @ normal @ fluxes, 0) / (sought @ normal @ sought))
    return tuple((fluxes / flux).tolist()) if flux else sought, flux
