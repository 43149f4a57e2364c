"""A candidate: a peak, with the shape that was chosen for it."""

from dataclasses import dataclass

from psnakes_dist.detection.likelihood.matched_filter import Likelihood
from psnakes_dist.detection.observation.component import Component, Parts, as_one
from psnakes_dist.detection.population.evidence import Posterior
from psnakes_dist.detection.search.refine import Peak


@dataclass(eq=False)
class Source:
    """The fields up to `outside_prior` are as in `Validated`."""

    spectrum: tuple[float, ...]  # of the filter that it was fitted in
    likelihood: Likelihood  # without its map
    peak: Peak
    free: Peak
    posterior: Posterior
    snr: float  # as a source of the spectrum that is sought
    wanted: bool
    outside_prior: bool
    parts: Parts  # which are subtracted, if it has been accepted
    ln_evidence: float  # in that shape, for one source in each pixel
    resolution: float  # no other source is accepted within this distance
    extended: bool
    maybe_pair: bool

    @property
    def component(self) -> Component:
        """One that stands for all the parts."""
        return as_one(self.parts)
