"""One peak of the likelihood: refined, and weighed as the source that is sought."""

from typing import NamedTuple

from psnakes_dist.detection.likelihood.matched_filter import Likelihood, information, snr_at
from psnakes_dist.detection.observation.inputs import EVERYWHERE, is_within
from psnakes_dist.detection.observation.psf import PSF
from psnakes_dist.detection.population.evidence import Posterior
from psnakes_dist.detection.population.validator import Validator
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.search.refine import Peak, refine

# Below this S/N a shorter profile does as well, unless a beam has steepened the weights.
FAINT, FAINT_SUPPORT = 15.0, 3.8
OUTSIDE_PRIOR = 3.0  # standard errors
INSIDE_SHARE = 0.02  # a peak with less than this inside the wanted area belongs to the border


class Refined(NamedTuple):
    """The end of the 4-D step."""

    likelihood: Likelihood  # with the noise that holds there
    peak: Peak
    start_radius: float


class Validated(NamedTuple):
    """A peak, with all the other accepted sources subtracted."""

    likelihood: Likelihood
    peak: Peak  # of the model that is sought
    free: Peak  # of the 4-D fit
    posterior: Posterior
    wanted: bool
    outside_prior: bool


def refine_start(residual: Residual, x: float, y: float, radius: float) -> Refined:
    """The 4-D step from a start, within the prior on the radius."""
    psf, likelihood = residual.psf, residual.at(x, y)
    if psf.beam is None and snr_at(likelihood, x, y, radius) < FAINT:
        likelihood = likelihood._replace(profile=psf.profile._replace(support=FAINT_SUPPORT))
    peak = refine(likelihood, x, y, radius, psf.radius.lower, psf.radius.upper)
    return Refined(likelihood, peak, radius)


def validate(refined: Refined, validator: Validator, psf: PSF) -> Validated:
    """The evidence of a peak, and the parameters of a source there."""
    (likelihood, peak, radius), prior, box = refined, psf.radius, validator.wanted
    posterior = validator.weigh(likelihood, peak, prior, box if validator.confined else EVERYWHERE)
    wanted = is_within(box, posterior.x, posterior.y)
    if posterior.share_inside < INSIDE_SHARE:
        posterior, wanted = validator.weigh(likelihood, peak, prior), False

    nisnr = 0.0 if validator.in_snr else information(likelihood, peak.radius).nisnr
    outside = not validator.in_snr and peak.snr - validator.amplitude.upper * nisnr > OUTSIDE_PRIOR
    if outside:
        # The prior would leave most of such a source in the map, to be found again and again.
        amplitude = peak.snr / nisnr
        posterior = posterior._replace(x=peak.x, y=peak.y, amplitude=amplitude, radius=peak.radius)
    free = refine(likelihood, peak.x, peak.y, radius, *psf.radius_range) if psf.points else peak
    return Validated(likelihood, peak, free, posterior, wanted, outside)
