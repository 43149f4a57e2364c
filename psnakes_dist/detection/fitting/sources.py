"""One candidate: refined, validated, and given the shape in which it is subtracted."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from psnakes_dist.detection.fitting.residual import Residual
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.inputs import EVERYWHERE, is_within
from psnakes_dist.detection.patch.likelihood import Likelihood, information, snr_at
from psnakes_dist.detection.patch.painting import best_blob
from psnakes_dist.detection.patch.psf import PSF
from psnakes_dist.detection.search.refine import Peak, refine
from psnakes_dist.detection.validation.evidence import Posterior
from psnakes_dist.detection.validation.validator import Validator

LN_EXTENDED_ODDS = math.log(1 / 30)  # before the data: that a source is wider than the beam
WORTH_WEIGHING = 3.0  # gain in ln L below which a free size cannot overcome those odds
SURELY_EXTENDED = (
    25.0  # and above which it always does, unless the amplitude has a prior of its own
)
CLEAR_MISFIT = 8.0  # gain in ln L above which the free size is subtracted, even if it is close
# Below this S/N a shorter profile does as well, unless a beam has steepened the weights.
FAINT, FAINT_SUPPORT = 15.0, 3.8
OUTSIDE_PRIOR = 3.0  # standard errors
INSIDE_SHARE = 0.02  # a peak with less than this inside the wanted area belongs to the border


@dataclass(eq=False)
class Source:
    """A peak of the likelihood, with all the other accepted sources subtracted."""

    likelihood: Likelihood
    peak: Peak  # of the model that is validated
    free: Peak  # of the 4-D fit
    posterior: Posterior
    ln_odds: float
    blob: Blob
    resolution: float  # no other source is accepted within this distance
    wanted: bool
    extended: bool
    outside_prior: bool
    maybe_pair: bool = False

    def changed(self, **fields: Any) -> "Source":
        """Another source, in a fifth of the time that `dataclasses.replace` takes."""
        return Source(**vars(self) | fields)


class Refined(NamedTuple):
    """The end of the 4-D step."""

    likelihood: Likelihood  # with the noise that holds there
    peak: Peak
    start_radius: float


def refine_start(residual: Residual, x: float, y: float, radius: float) -> Refined:
    """The 4-D step from a start, within the prior on the radius."""
    psf, likelihood = residual.psf, residual.at(x, y)
    if psf.beam is None and snr_at(likelihood, x, y, radius) < FAINT:
        likelihood = likelihood._replace(profile=psf.profile._replace(support=FAINT_SUPPORT))
    peak = refine(likelihood, x, y, radius, psf.radius.lower, psf.radius.upper)
    return Refined(likelihood, peak, radius)


def validate(refined: Refined, validator: Validator, psf: PSF) -> Source:
    """Weigh a peak, and choose the shape in which it would be subtracted."""
    (likelihood, peak, radius), prior, box = refined, psf.radius, validator.wanted
    free = peak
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
    shape, extended = (posterior.x, posterior.y, posterior.radius), False

    if psf.extended is not None:
        free = refine(likelihood, peak.x, peak.y, radius, *psf.radius_range)
        gain = (free.snr**2 - peak.snr**2) / 2
        if gain > WORTH_WEIGHING and free.radius > peak.radius:
            start = free
            if free.radius < psf.extended.lower:
                start = refine(likelihood, free.x, free.y, free.radius, *[psf.extended.lower] * 2)
            extended = validator.in_snr and (start.snr**2 - peak.snr**2) / 2 > SURELY_EXTENDED
            if not extended:
                rival = validator.weigh(likelihood, start, psf.extended)
                extended = LN_EXTENDED_ODDS + rival.ln_evidence > posterior.ln_evidence
        if extended or gain > CLEAR_MISFIT:
            shape = (free.x, free.y, free.radius)

    ln_odds = validator.ln_density + posterior.ln_evidence
    blob = best_blob(likelihood, *shape)
    resolution = psf.resolution(blob.radius)
    return Source(
        likelihood, peak, free, posterior, ln_odds, blob, resolution, wanted, extended, outside
    )
