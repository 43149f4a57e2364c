"""At one place, by all the bands: a source of the kind sought, a point of any spectrum, or both.

Both are linear in their fluxes, so either can be integrated out of the other's likelihood. The
point's evidence is then that of any point source. A host is the source that it lies on or beside.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from psnakes_dist.detection.likelihood.matched_filter import sums
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.population.spectra import Seen, ln_evidence_of, weigh_spectra
from psnakes_dist.detection.population.validator import PROVISIONAL_BEAMS
from psnakes_dist.detection.scene.own_spectra import (
    SAME_NOISE,
    emission_covariance,
    filter_variances,
)
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.model.systematics import SYSTEMATICS

SIZES, FINE_SIZES = 12, 160  # of the source across its prior: those measured, and interpolated
INSIDE, INSIDE_BEAMS = 2.0, 20  # within so many sigmas of a host, there is a point in so many beams
HOPELESS = 3.0  # S/N; a source that has less beside a point cannot make up for its prior
DISTINCT = 1e-3  # of a source's information must lie outside a point's, for the two to be fitted


class Odds(NamedTuple):
    """The logarithm of each, against noise."""

    point: float
    source: float
    both: float
    point_fluxes: np.ndarray  # if it is alone
    joint_fluxes: np.ndarray  # and if there are both
    radius: float  # of the source, in the likelier case that has one
    snr: float  # of the source there, with a point of the `joint_fluxes` taken out


class _Sizes(NamedTuple):
    """A source at each of its sizes, in units of its error alone."""

    snr: np.ndarray
    overlap: np.ndarray  # (size, band): with a point of unit flux

    def allowing(self, point: Seen, prior: np.ndarray) -> tuple["_Sizes", np.ndarray]:
        """For a point whose fluxes have this covariance; and the share of the weight left."""
        taken = self.overlap @ point.posterior_covariance(prior)
        left = np.maximum(1 - np.sum(taken * self.overlap, axis=1), DISTINCT)
        overlap = (self.overlap - taken @ point.normal) / np.sqrt(left)[:, None]
        return _Sizes((self.snr - taken @ point.rho) / np.sqrt(left), overlap), left


class Rivalry:
    """In the `residual` of the filter that is sought."""

    def __init__(self, residual: Residual):
        self._residual, self._weights, prior = residual, residual.weights, residual.psf.radius
        nodes = (chebyshev.chebpts2(SIZES)[: 1 if prior.fixed else SIZES] + 1) / 2
        self._radii = prior.lower * (prior.upper / prior.lower) ** nodes
        self._finer = np.eye(1) if prior.fixed else _interpolator()
        among = self._weights.couplings.among_sought(self._radii, self._radii)
        self._root, self._prior = np.sqrt(among.diagonal()), residual.psf.spectrum_prior

    def odds(
        self,
        point: Component,
        taken: np.ndarray,
        host: Component | None,
        variance: float,
        is_listed: bool,
    ) -> Odds:
        """For a `point` whose fluxes `taken` are out of the maps, as a `host`'s own flux is.

        Without a host, the rival is a new source at the point's place.
        """
        seen, sizes, shift = self._in_local_noise(
            point, variance, *self._put_back(point, taken, host)
        )
        weighed, weights = weigh_spectra(seen, self._prior), self._prior.weights
        alone, as_point = weighed.mean_fluxes(weights), float(weighed.ln_total(weights))
        usual, beside_source = self._ln_priors(point, host, seen.snr_of(alone), is_listed)
        for _ in range(2):  # the size that suits the point's spectrum, and the spectrum for that
            beside, left = sizes.allowing(seen, weighed.as_gaussian(weights))
            size = int(beside.snr.argmax())
            if host is None and beside.snr[size] < HOPELESS and sizes.snr.max() ** 2 < as_point:
                return Odds(as_point + usual, -math.inf, -math.inf, alone, alone, 0.0, 0.0)
            snr = max(beside.snr[size] / math.sqrt(left[size]), 0.0)
            ln_source, rest, off = self._without_source(seen, sizes, size, snr, shift, taken)
            weighed = weigh_spectra(rest, self._prior, alone=seen.normal)
        joint = weighed.mean_fluxes(weights)
        # The point must show beyond the source's own errors, but is subtracted without them.
        shown = weigh_spectra(rest.allowing(off), self._prior, alone=seen.normal)
        gain = max(ln_source + float(shown.ln_total(weights)) - as_point, 0.0)
        both = as_point + beside_source + gain + ln_cost(beside.snr[size]) if snr else -math.inf
        # What a bright point's beam leaves is no source, so the point alone may explain that too.
        tempering = 1 + (SYSTEMATICS.beam / 2) ** 2 * (joint @ seen.normal @ joint)
        as_point += usual + gain * (1 - 1 / tempering)
        snr = (sizes.snr[size] - sizes.overlap[size] @ joint) / math.sqrt(tempering)

        best = int(sizes.snr.argmax())
        as_source = self._without_source(seen, sizes, best, sizes.snr[best], shift, taken)[0]
        as_source = max(as_source * (sizes.snr[best] > 0), self._as_smallest(seen))
        if (source := as_source + ln_cost(math.sqrt(2 * as_source))) > both:
            size, snr = best, sizes.snr[best]
        radius = math.exp((self._finer @ np.log(self._radii))[size])
        return Odds(as_point, source, both, alone, joint, radius, snr)

    def _ln_priors(
        self, point: Component, host: Component | None, snr: float, is_listed: bool
    ) -> tuple[float, float]:
        """What the point's place adds to its evidence: on its own, and with a source."""
        ln_snr = math.log(max(snr, SNR_PRIOR.lower))
        if is_listed:  # there is no place to fit, and about even odds that it is bright enough
            return ln_snr - 1, ln_snr - 1
        reach = INSIDE * self._residual.psf.sigma(host.radius) if host else math.inf
        beams = (
            INSIDE_BEAMS
            if math.dist((host or point).place, point.place) < reach
            else PROVISIONAL_BEAMS
        )
        return -ln_snr - math.log(PROVISIONAL_BEAMS), -ln_snr - math.log(beams)

    def _in_local_noise(
        self, point: Component, variance: float, seen: Seen, sizes: _Sizes, shift: np.ndarray
    ) -> tuple[Seen, _Sizes, np.ndarray]:
        """With any emission there that makes the points' filters louder than the one sought."""
        rms, variances = math.sqrt(variance), filter_variances(self._residual, *point.place)
        seen, sizes, shift = (
            seen.in_noise(variance),
            _Sizes(*(own / rms for own in sizes)),
            shift / rms,
        )
        if variances.max() < SAME_NOISE * variances[0]:
            return seen, sizes, shift
        loud = emission_covariance(self._residual, variances / variances[0], seen.normal)
        shift = shift - shift @ seen.posterior_covariance(loud) @ seen.normal
        return seen.allowing(loud), sizes.allowing(seen, loud)[0], shift

    def _put_back(
        self, point: Component, taken: np.ndarray, host: Component | None
    ) -> tuple[Seen, _Sizes, np.ndarray]:
        """Both as if neither were subtracted; and the point's overlap with the host's shift."""
        residual, couplings, normal = (
            self._residual,
            self._weights.couplings,
            self._weights.point_normal,
        )
        centre = (host or point).place
        distance, shift = math.dist(centre, point.place), np.zeros(len(taken))
        rho = self._weights.seen(residual.maps, (point,)) + normal @ taken
        overlap = couplings.with_sought(self._radii, point, distance)
        discs = np.column_stack(np.broadcast_arrays(*centre, self._radii))
        total = sums(residual.likelihood.weighted[None], residual.psf.profile, discs)[:, 0]
        if host and host.flux:
            own, known = np.array([host.radius]), residual.information(host.radius, 1.0)
            rho += host.flux * couplings.with_sought(own, point, distance)[0]
            total += host.flux * couplings.among_sought(self._radii, own)[:, 0]
            # It is known to be within about a peak width of where it was found.
            sharpness = (known.xx + known.yy) / 2 * (1 + residual.snr_of(host) ** -2)
            shift = couplings.with_shift(host.radius, distance)
            shift *= residual.flux_error(host.radius, 1 / sharpness)
        snr, overlap = (total + overlap @ taken) / self._root, overlap / self._root[:, None]
        return Seen(rho, normal), _Sizes(self._finer @ snr, self._finer @ overlap), shift

    def _without_source(
        self, seen: Seen, sizes: _Sizes, size: int, snr: float, shift: np.ndarray, taken: np.ndarray
    ) -> tuple[float, Seen, np.ndarray]:
        """ln L of a source of one size and about this S/N, and what it leaves for the point.

        Its flux and its place are free. Its centre and its spectrum may be a little off: last comes
        the covariance of that, as a point's fluxes.
        """
        own, overlap, spectrum = sizes.snr[size], sizes.overlap[size], self._unit_spectrum(seen)
        rest = Seen(
            seen.rho - overlap * own - shift * (shift @ taken),
            seen.normal - np.outer(overlap, overlap) - (1 - DISTINCT) * np.outer(shift, shift),
        )
        rest = rest._replace(normal=rest.normal + DISTINCT * np.outer(overlap, overlap))
        signal = spectrum * snr * (overlap @ spectrum)
        off = SYSTEMATICS.centre**2 * np.outer(signal, signal) + np.diag(
            (SYSTEMATICS.spectrum * signal) ** 2
        )
        gain = (shift @ taken) ** 2 + rest.rho @ rest.posterior_covariance(off) @ rest.rho
        return float(own**2 + gain) / 2, rest, off

    def _as_smallest(self, seen: Seen) -> float:
        """ln L of a source that is smaller than its prior allows, which is still no contaminant."""
        snr = max(seen.rho @ self._unit_spectrum(seen), 0.0)
        return float(snr**2 * (1 + SYSTEMATICS.spectrum**2) / 2)

    def _unit_spectrum(self, seen: Seen) -> np.ndarray:
        """The fluxes of a point of the spectrum sought, at an S/N of 1."""
        spectrum = np.array(self._residual.psf.spectrum)
        return spectrum / math.sqrt(spectrum @ seen.normal @ spectrum)


def ln_cost(snr: float) -> float:
    """The ln odds of a source with this S/N, less its ln L."""
    snr = max(snr, SNR_PRIOR.lower)
    return ln_evidence_of(snr) - snr**2 / 2 - math.log(snr * PROVISIONAL_BEAMS)


@cache
def _interpolator() -> np.ndarray:
    """From values at the SIZES to those at the FINE_SIZES."""
    known, wanted = chebyshev.chebpts2(SIZES), np.linspace(-1, 1, FINE_SIZES)
    to_series = np.linalg.inv(chebyshev.chebvander(known, SIZES - 1))
    return chebyshev.chebvander(wanted, SIZES - 1) @ to_series
