"""The evidence of a source that may have any of a prior's spectra, and its fluxes under that.

For one spectrum s the fluxes are A s + D z, where D holds the scatter of each band, and z is a unit
Gaussian. The integral over z is a closed form, and that over A a short quadrature under the counts'
power law. Everything is in terms of ρ and F, so a band may be missing, or a spectrum nulled.
"""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean
from psnakes_dist.model.priors import SNR_PRIOR
from psnakes_dist.model.spectrum_prior import SpectrumPrior

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
FAINTEST = SNR_PRIOR.lower


class Seen(NamedTuple):
    """Fluxes f in the bands have ln L = fᵀρ − fᵀFf/2."""

    rho: np.ndarray
    normal: np.ndarray

    def snr_of(self, spectrum: np.ndarray) -> float:
        return float(
            spectrum @ self.rho / math.sqrt(max(spectrum @ self.normal @ spectrum, 1e-300))
        )

    def in_noise(self, variance: float) -> "Seen":
        return Seen(self.rho / variance, self.normal / variance)

    def posterior_covariance(self, prior: np.ndarray) -> np.ndarray:
        """(F + Σ⁻¹)⁻¹ for a Gaussian prior Σ. Neither needs an inverse."""
        return _posterior_covariance(np.ascontiguousarray(self.normal), prior)

    def allowing(self, nuisance: np.ndarray) -> "Seen":
        """If something else at the place has fluxes with this covariance."""
        taken = self.normal @ self.posterior_covariance(nuisance)
        return Seen(self.rho - taken @ self.rho, self.normal - taken @ self.normal)


class Weighed(NamedTuple):
    """For each entry of a prior, and perhaps for each of many sources before that."""

    ln_evidence: np.ndarray  # at one place, over the S/N, which the position's posterior goes as
    snr: np.ndarray  # for its spectrum without scatter
    fluxes: np.ndarray  # (entry, band): their posterior mean
    smooth: np.ndarray  # (entry, band): the part of that which follows the spectrum
    scatter: np.ndarray  # (entry, band): D

    def ln_total(self, weights: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.ln_evidence + np.log(weights), axis=-1)

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """The probability of each entry."""
        shares = weights * np.exp(self.ln_evidence - self.ln_evidence.max(axis=-1, keepdims=True))
        return shares / shares.sum(axis=-1, keepdims=True)

    def mean_fluxes(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("...e,...eb->...b", self.shares(weights), self.fluxes)

    def as_gaussian(self, weights: np.ndarray) -> np.ndarray:
        """The covariance of a Gaussian prior that leaves one source's fluxes as free as this."""
        shares = self.shares(weights)
        return 4 * (self.smooth.T * shares) @ self.smooth + np.diag(shares @ self.scatter**2)


def weigh_spectra(
    seen: Seen,
    prior: SpectrumPrior,
    variances: np.ndarray | None = None,
    alone: np.ndarray | None = None,
    slope: float = SNR_PRIOR.slope,
) -> Weighed:
    """Of one source, or of many along a first axis.

    Args:
        variances: The factor on the noise, for each entry.
        alone: F without the other things that `seen` allows for. The counts refer to its S/N.
        slope: Of the differential counts.
    """
    sources, (entries, bands) = seen.rho.shape[:-1], prior.spectra.shape
    rho, normal, alone = (
        np.ascontiguousarray(own).reshape(-1, *own.shape[len(sources) :])
        for own in (*seen, seen.normal if alone is None else alone)
    )
    values, fluxes = np.empty((2, len(rho), entries)), np.zeros((3, len(rho), entries, bands))
    variances = np.ones(entries) if variances is None else variances
    _weigh(rho, normal, alone, prior.spectra, prior.scatters, variances, slope, values, fluxes)
    return Weighed(
        *values.reshape(2, *sources, entries), *fluxes.reshape(3, *sources, entries, bands)
    )


def ln_evidence_of(snr: float) -> float:
    """The same as `Weighed.ln_evidence`, for one spectrum that is known."""
    return _counts_integral(snr, 1.0, SNR_PRIOR.slope)[0]


@compiled
def _posterior_covariance(normal: np.ndarray, prior: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diag(normal), 1e-150))
    units = np.outer(scale, scale)
    scaled = prior * units
    return np.linalg.inv(np.eye(len(units)) + scaled @ (normal / units)) @ scaled / units


@compiled
def _weigh(
    rhos: np.ndarray,
    normals: np.ndarray,
    alones: np.ndarray,
    spectra: np.ndarray,
    scatters: np.ndarray,
    variances: np.ndarray,
    slope: float,
    values: np.ndarray,
    results: np.ndarray,
) -> None:
    """Fill the fields of `Weighed`: two of `values`, and three of `results`."""
    bands = spectra.shape[1]
    root, sides, pull = np.empty((bands, bands)), np.empty((2, bands)), np.empty(bands)
    for at in range(len(rhos)):
        rho, normal, alone, highest = rhos[at], normals[at], alones[at], FAINTEST
        for entry in range(len(spectra)):
            spectrum, variance = spectra[entry], variances[entry]
            fluxes, smooth, scatter = (
                results[0, at, entry],
                results[1, at, entry],
                results[2, at, entry],
            )
            along = weight = unit = 0.0
            for a in range(bands):
                pull[a] = 0.0
                for b in range(bands):
                    pull[a] += normal[a, b] * spectrum[b] / variance
                    unit += spectrum[a] * alone[a, b] * spectrum[b] / variance
                along += spectrum[a] * rho[a] / variance
                weight += spectrum[a] * pull[a]
                if normal[a, a] > 0:
                    highest = max(highest, abs(rho[a]) / math.sqrt(normal[a, a] * variance))
            has_spectrum, is_seen = np.any(spectrum), weight > 1e-12 * unit and unit > 0
            values[1, at, entry] = along / math.sqrt(weight) if is_seen else 0.0
            if has_spectrum and not is_seen:
                values[0, at, entry] = -1e30
                continue
            for a in range(bands):
                if has_spectrum:
                    size = max(along / weight, FAINTEST / math.sqrt(unit)) * abs(spectrum[a])
                else:
                    size = highest * math.sqrt(variance / alone[a, a]) if alone[a, a] > 0 else 0.0
                scatter[a] = scatters[entry] * size
                sides[0, a], sides[1, a] = scatter[a] * rho[a] / variance, scatter[a] * pull[a]
            ln_evidence = -_eliminate(normal, scatter, variance, root, sides)
            for a in range(bands):
                ln_evidence += sides[0, a] ** 2 / 2
                along -= sides[0, a] * sides[1, a]
                weight -= sides[1, a] ** 2
            amplitude = 0.0
            if has_spectrum:
                error = math.sqrt(unit / max(weight, 1e-14 * unit))
                ln_integral, snr = _counts_integral(along / math.sqrt(unit) * error, error, slope)
                amplitude = snr / math.sqrt(unit)
            else:  # the share of the counts that is about so bright
                ln_integral = (1 - slope) * math.log(highest / FAINTEST) - math.log(highest)
            values[0, at, entry] = ln_evidence + ln_integral
            for a in range(bands - 1, -1, -1):
                pull[a] = sides[0, a] - amplitude * sides[1, a]
                for b in range(a + 1, bands):
                    pull[a] -= root[b, a] * pull[b]
                pull[a] /= root[a, a]
                smooth[a] = amplitude * spectrum[a]
                fluxes[a] = smooth[a] + scatter[a] * pull[a]


@compiled_lean
def _eliminate(
    normal: np.ndarray, scatter: np.ndarray, variance: float, root: np.ndarray, sides: np.ndarray
) -> float:
    """Set `root` to Cholesky's factor of 1 + DFD, solve it for the `sides`, and give ln |root|.

    The matrices are so small that a call to LAPACK for each would take ten times as long.
    """
    determinant = 0.0
    for a in range(len(scatter)):
        for b in range(a + 1):
            total = scatter[a] * normal[a, b] * scatter[b] / variance
            for c in range(b):
                total -= root[a, c] * root[b, c]
            root[a, b] = total / root[b, b] if b < a else math.sqrt(1 + max(total, 0.0))
        for side in range(len(sides)):
            for b in range(a):
                sides[side, a] -= root[a, b] * sides[side, b]
            sides[side, a] /= root[a, a]
        determinant += math.log(root[a, a])
    return determinant


@compiled_lean
def _counts_integral(snr: float, error: float, slope: float) -> tuple[float, float]:
    """ln ∫ π(s) exp(ν s/e − s²/2e²) ds/s over the true S/N s, and the mean of s.

    `snr` is ν, and the `error` e of s is above 1 where the fit has other unknowns.
    """
    best = max(snr * error, FAINTEST)
    reach = 4.5 * error / max(1.0, (FAINTEST / error - snr) / 2)
    low, high = math.log(max(best - reach, FAINTEST)), math.log(best + reach)
    peak, total, moment = best / error * (snr - best / error / 2), 0.0, 0.0
    for node in range(len(NODES)):
        ln_s = (low + high + NODES[node] * (high - low)) / 2
        s = math.exp(ln_s)
        gain = -((s - best) / error) * ((s + best) / (2 * error) - snr)
        mass = NODE_WEIGHTS[node] * math.exp(gain - slope * (ln_s - math.log(FAINTEST)))
        total, moment = total + mass, moment + mass * s
    width = (high - low) / 2 * (slope - 1) / FAINTEST
    return peak + math.log(total * width + 1e-300), moment / total if total > 0 else best
