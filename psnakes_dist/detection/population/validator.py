"""Posterior odds: ln ρ = ln (sources per pixel) + ln evidence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import Information, Likelihood, peak_width
from psnakes_dist.detection.noise.interface import Background
from psnakes_dist.detection.observation.inputs import (
    EVERYWHERE,
    Box,
    Method,
    Patch,
    SourceModel,
    is_within,
)
from psnakes_dist.detection.population import laplace
from psnakes_dist.detection.population.amplitude_integral import (
    ln_amplitude_integral,
    ln_amplitude_integrals,
)
from psnakes_dist.detection.population.evidence import Posterior, exact_evidence
from psnakes_dist.detection.population.mixture import passing_share
from psnakes_dist.detection.search.refine import Peak
from psnakes_dist.model.prior_table import PriorTable, tabulate
from psnakes_dist.model.priors import SNR_PRIOR

SNR_TABLE = tabulate(SNR_PRIOR, "amplitude")
# Until the density is learnt, one source in this many beams decides what is subtracted.
PROVISIONAL_BEAMS = 250
TRIAL_SNRS = np.arange(2.0, 5.01, 0.25)
MARGIN = 1.5  # in ln odds, for the roughness of the estimate that sets the search's floor


@dataclass(frozen=True)
class Validator:
    """Weighs the peaks of one patch."""

    method: Method
    amplitude: PriorTable
    in_snr: bool  # the amplitude prior is in units of the amplitude's error
    ln_density: float
    ln_phi: float
    learning: bool  # the density is provisional
    wanted: Box  # these two as in `Patch`
    confined: bool
    radius: PriorTable
    typical: Likelihood
    information: Callable[[float], Information]  # by radius, in that
    variances: frozenset[float]  # the extremes of the local noise, where the floor depends on them

    @property
    def lowest_reported(self) -> float:
        """In ln odds. Where the density is still to be learnt, any peak may turn out to pass."""
        settled = not self.learning and self.method.keep_snr == math.inf
        return math.log(self.method.threshold) if settled else -math.inf

    def among(self, clear: int, area: float) -> "Validator":
        """With the density of so many `clear` sources in an area of pixels, if that is higher.

        In a crowded sky, a peak is likelier real than not far below the provisional threshold.
        """
        shown = clear / (area * passing_share(SNR_PRIOR.slope))
        is_crowded = self.learning and self.in_snr and shown > math.exp(self.ln_density)
        return replace(self, ln_density=math.log(shown)) if is_crowded else self

    def weigh(
        self, likelihood: Likelihood, known: Information, peak: Peak, box: Box = EVERYWHERE
    ) -> Posterior:
        """The evidence of a peak, whose Fisher integrals are `known`, and its parameters."""
        delta = self.method.position_prior == "delta"
        priors = (self.amplitude, self.in_snr, self.radius)
        if self.method.evidence == "exact":
            return exact_evidence(likelihood, peak, known, *priors, box, delta)
        posterior = laplace.laplace_evidence(peak, known, *priors, delta)
        inside = is_within(box, peak.x, peak.y)
        return posterior._replace(
            ln_evidence=posterior.ln_evidence + self.ln_phi, share_inside=float(inside)
        )

    def ln_source_density(self, snr: float, nisnr: float) -> float:
        """Of the measured S/N, for sources. Beyond the prior's end it is taken as at the end."""
        scale = 1.0 if self.in_snr else nisnr
        fixed = math.sqrt(max(snr**2 - 2, 1.0))  # fitting the position adds 2 to the square
        at = min(fixed, self.amplitude.upper * scale)
        ln_integral = ln_amplitude_integral(self.amplitude, scale, at)
        return ln_integral - at**2 / 2 + math.log(max(snr / fixed, 1.0) / math.sqrt(2 * math.pi))

    def lowest_snr(self, radius: float) -> float:
        """An S/N below which no peak of this radius can reach the threshold."""
        levels = (self.typical._replace(variance=variance) for variance in self.variances)
        return min(self._lowest_snr(likelihood, radius) for likelihood in levels)

    def _lowest_snr(self, likelihood: Likelihood, radius: float) -> float:
        known, prior = self.information(radius).in_noise(likelihood.variance), self.radius
        if self.method.evidence == "laplace":
            peaks = (Peak(0.0, 0.0, radius, snr) for snr in TRIAL_SNRS)
            ln_evidence = np.array(
                [self.weigh(likelihood, known, peak).ln_evidence for peak in peaks]
            )
        else:
            scale = 1.0 if self.in_snr else known.nisnr
            ln_evidence = ln_amplitude_integrals(self.amplitude, scale, TRIAL_SNRS)
            if self.method.position_prior == "uniform":
                ln_evidence += np.log(2 * np.pi * (peak_width(known) / TRIAL_SNRS) ** 2)
        needed = min(math.log(self.method.threshold), 0.0) - self.ln_density
        needed -= MARGIN * (0.4 if prior.fixed else 1.0)
        return float(np.interp(needed, np.maximum.accumulate(ln_evidence), TRIAL_SNRS))


def validator_for(
    background: Background, radius: PriorTable, patch: Patch, model: SourceModel, method: Method
) -> Validator:
    """What weighs this patch's peaks, with the model's priors and the method's evidence."""
    variance = background.variance[::4, ::4]
    amplitude, in_snr = (SNR_TABLE, True) if model.amplitude is None else (model.amplitude, False)
    density = model.density
    if density is None:
        density = 1 / (PROVISIONAL_BEAMS * 2 * math.pi * background.response.peak_width**2)
    phi = method.phi if method.evidence == "laplace" else 1.0
    if isinstance(phi, str):
        typical = background.response.likelihood._replace(variance=float(np.median(variance)))
        priors = (typical, amplitude, in_snr, radius)
        if phi == "golden":
            phi = laplace.golden_phi(laplace.mean_isnr(*priors))
        else:
            phi = laplace.integral_phi(
                background.response, *priors, method.position_prior == "delta"
            )
    return Validator(
        method=method,
        amplitude=amplitude,
        in_snr=in_snr,
        ln_density=math.log(density),
        ln_phi=math.log(phi),
        learning=model.density is None,
        wanted=patch.wanted,
        confined=patch.confined,
        radius=radius,
        typical=background.response.likelihood,
        information=background.response.information,
        variances=frozenset([1.0] if in_snr else [float(variance.min()), float(variance.max())]),
    )
