"""One peak of the likelihood: refined, and weighed as the source that is sought."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.likelihood.matched_filter import Likelihood, snr_at
from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import EVERYWHERE, is_within
from psnakes_dist.detection.population.cirrus import CUT
from psnakes_dist.detection.population.evidence import Posterior
from psnakes_dist.detection.population.validator import Validator
from psnakes_dist.detection.scene.own_spectra import AsSought, as_sought, better_filter
from psnakes_dist.detection.scene.residual import Residual
from psnakes_dist.detection.search.prefilter import Rung, ladder
from psnakes_dist.detection.search.refine import Peak, refine
from psnakes_dist.model.priors import SNR_PRIOR

# Below this S/N a shorter profile does as well, unless a beam has steepened the weights.
FAINT, FAINT_SUPPORT = 15.0, 3.8
OUTSIDE_PRIOR = 3.0  # standard errors
CONTAMINANT = 4.3  # S/N below which one on its own cannot be likelier than noise
MOST_SPECTRA = 4  # that a peak is fitted with in turn; its place or shape moves each a little
INSIDE_SHARE = 0.02  # a peak with less than this inside the wanted area belongs to the border


class Refined(NamedTuple):
    """The end of the 4-D step."""

    residual: Residual  # through the filter of the peak's own spectrum
    likelihood: Likelihood  # with the noise that holds there
    peak: Peak
    start_radius: float


class Validated(NamedTuple):
    """A peak, with all the other accepted sources subtracted."""

    residual: Residual
    likelihood: Likelihood
    peak: Peak  # of the model that is sought
    free: Peak  # of the 4-D fit
    posterior: Posterior
    sought: AsSought
    wanted: bool
    outside_prior: bool

    @property
    def ln_evidence(self) -> float:
        """As a source of any spectrum that is subtracted."""
        return self.posterior.ln_evidence + self.sought.ln_gain_as_any


def rungs_of(residual: Residual, validator: Validator) -> list[Rung]:
    """The prefilter's: a ladder of radii for each spectrum. A rare one's peaks must be higher."""
    rungs, most = [], max(own.background.share for own in residual.filters[1:] or [residual])
    for own in residual.filters:
        is_sought, share = own.psf is residual.psf, max(own.background.share, 1e-9)
        for rung in ladder(
            own.response.likelihood,
            own.psf.radius,
            validator.lowest_snr if is_sought else lambda _: CONTAMINANT,
            validator.method.keep_snr,
        ):
            floors = rung.floor, rung.kept_floor if is_sought else rung.floor
            # Its odds are lower by its share. All peaks above the CUT are still needed.
            raised = np.sqrt(np.square(floors) + 2 * max(math.log(most / share / 2), 0))
            floor, kept = np.maximum(np.minimum(raised, CUT), floors).tolist()
            rungs.append(
                rung._replace(
                    floor=floor, kept_floor=kept, spectrum=own.spectrum, is_sought=is_sought
                )
            )
    return rungs


def weigh_at(residual: Residual, validator: Validator, start: Component) -> Validated:
    """A peak whose place is known, so that its spectrum can be taken there first."""
    residual = residual.nearest(start.spectrum)
    if start.spectrum not in ((), residual.spectrum):
        shape = Component(*start.place, min(start.radius, residual.psf.radius.upper), 1.0)
        residual = better_filter(residual, (shape,)) or residual
    return validate(refine_start(residual, *start.disc), validator)


def refine_start(residual: Residual, x: float, y: float, radius: float) -> Refined:
    """The 4-D step from a start, and again for as long as the peak asks for another spectrum."""
    refined = refine_in_filter(residual, x, y, radius)
    for _ in range(MOST_SPECTRA):
        x, y, size = refined.peak.disc
        if (better := better_filter(refined.residual, (Component(x, y, size, 1.0),))) is None:
            break
        refined = refine_in_filter(better, x, y, size)
    return refined


def refine_in_filter(residual: Residual, x: float, y: float, radius: float) -> Refined:
    """The 4-D step with one spectrum, within the prior on the radius."""
    psf, likelihood = residual.psf, residual.at(x, y)
    if psf.beam is None and snr_at(likelihood, x, y, radius) < FAINT:
        likelihood = likelihood._replace(profile=psf.profile._replace(support=FAINT_SUPPORT))
    peak = refine(likelihood, x, y, radius, psf.radius.lower, psf.radius.upper)
    return Refined(residual, likelihood, peak, radius)


def validate(refined: Refined, validator: Validator) -> Validated:
    """The evidence of a peak, and the parameters of a source there."""
    (residual, likelihood, peak, radius), box = refined, validator.wanted
    psf, known = residual.psf, residual.information(peak.radius, likelihood.variance)
    posterior = validator.weigh(likelihood, known, peak, box if validator.confined else EVERYWHERE)
    wanted = is_within(box, posterior.x, posterior.y)
    if posterior.share_inside < INSIDE_SHARE:
        posterior, wanted = validator.weigh(likelihood, known, peak), False

    excess = peak.snr - validator.amplitude.upper * known.nisnr
    if outside := not validator.in_snr and excess > OUTSIDE_PRIOR:
        # The prior would leave most of such a source in the map, to be found again and again.
        amplitude = peak.snr / known.nisnr
        posterior = posterior._replace(x=peak.x, y=peak.y, amplitude=amplitude, radius=peak.radius)
    free = refine(likelihood, peak.x, peak.y, radius, *psf.radius_range) if psf.points else peak
    sought = as_sought(residual, *peak)
    # One of another spectrum is subtracted, but is a row only if it shows in the filter sought.
    wanted &= not residual.spectrum or sought.snr > SNR_PRIOR.lower
    return Validated(residual, likelihood, peak, free, posterior, sought, wanted, outside)
