"""The paper's Laplace evidence, and its tuning parameter phi."""

import math

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import Information, Likelihood, information
from psnakes_dist.detection.likelihood.response import Response
from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.population.evidence import Posterior, exact_evidence
from psnakes_dist.detection.search.refine import Peak
from psnakes_dist.kernels import fourier
from psnakes_dist.model.prior_table import PriorTable


def laplace_evidence(
    peak: Peak,
    known: Information,
    amplitude: PriorTable,
    in_snr: bool,
    radius: PriorTable,
    known_position: bool = False,
) -> Posterior:
    """The evidence of a Gaussian fitted to the peak, blind to the priors' edges.

        ln Z = sν − s²/2 + ln π(A) + ln π(R) + ln |2π C| / 2

    C is the inverse Fisher matrix of the free parameters. The arguments are as for
    `exact_evidence`, and the means that are returned are the peak's own.
    """
    scale = 1.0 if in_snr else known.nisnr
    within = min(max(peak.snr / scale, amplitude.lower), amplitude.upper)
    s = max(within * scale, 0.1)
    # |C|^½ factorises, since s is independent of ln R and of the position.
    ln_evidence = s * (peak.snr - s / 2)
    root = math.sqrt(2 * math.pi)
    if not amplitude.fixed:
        ln_evidence += amplitude.ln_pdf(within) + math.log(root / scale)
    if not radius.fixed:
        ln_evidence += radius.ln_pdf(peak.radius) + math.log(
            root * peak.radius / s / known.size**0.5
        )
    if not known_position:
        ln_evidence += math.log(2 * math.pi / s**2 / math.sqrt(known.xx * known.yy - known.xy**2))
    return Posterior(ln_evidence, peak.x, peak.y, s / known.nisnr, peak.radius, 1.0)


def golden_phi(mean_isnr: float) -> float:
    """The paper's golden rule."""
    return 0.75 if mean_isnr <= 5 else 1.0 if mean_isnr < 7 else 1.15


def mean_isnr(
    likelihood: Likelihood, amplitude: PriorTable, in_snr: bool, radius: PriorTable
) -> float:
    """A√α, averaged over the priors."""
    nisnr = 1.0 if in_snr else np.mean([information(likelihood, r).nisnr for r in radius.sample(8)])
    return float(amplitude.sample(64).mean() * nisnr)


def integral_phi(
    response: Response,
    likelihood: Likelihood,
    amplitude: PriorTable,
    in_snr: bool,
    radius: PriorTable,
    known_position: bool,
) -> float:
    """The exact evidence over Laplace's for a source without noise, averaged over the priors."""
    shape, weight = response.psf.shape, response.weight
    x, y, ratios = float(shape[1] // 2), float(shape[0] // 2), []
    for size in np.unique(radius.sample(3)):
        image = np.zeros(shape)
        known = information(likelihood, size)
        profiles.paint(image, likelihood.profile, x, y, size, known.area / known.nisnr)
        unit_snr = fourier.filtered(fourier.forward(image), weight, shape)
        for snr in amplitude.sample(3) * (1.0 if in_snr else known.nisnr):
            peak, priors = Peak(x, y, size, snr), (amplitude, in_snr, radius)
            clean = likelihood._replace(weighted=snr * unit_snr)
            exact = exact_evidence(clean, peak, known, *priors, known_position=known_position)
            laplace = laplace_evidence(peak, known, *priors, known_position)
            ratios.append(math.exp(exact.ln_evidence - laplace.ln_evidence))
    return float(np.mean(ratios))
