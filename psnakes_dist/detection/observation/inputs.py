"""What the detector is given: a patch, a model of the sources, and a method. All in pixels."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from psnakes_dist.model.backgrounds import Spectrum
from psnakes_dist.model.beams import Beam
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.model.prior_table import PriorTable
from psnakes_dist.model.spectrum_prior import SpectrumPrior
from psnakes_dist.model.templates import GAUSSIAN, Mixture

Phi = float | Literal["golden", "integral"]
Follows = Literal["exactly", "as a rule", "freely"]
Box = tuple[float, float, float, float]  # x low, x high, y low, y high
EVERYWHERE: Box = (-1e30, 1e30, -1e30, 1e30)


def is_within(box: Box, x: float, y: float) -> bool:
    """Whether a place lies in the box, or on its edge."""
    return box[0] <= x <= box[1] and box[2] <= y <= box[3]


class Contamination(NamedTuple):
    """The point sources that are to be taken out."""

    places: tuple[tuple[float, float], ...] = ()  # (x, y) where there may be one
    sought: bool = False  # whether to look for more


NO_CONTAMINATION, ONE_BAND = Contamination(), SpectrumPrior.exactly([1.0])


@dataclass(frozen=True)
class Patch:
    """Pixels to search. The arrays are (band, y, x)."""

    data: np.ndarray
    valid: np.ndarray
    wanted: Box = EVERYWHERE  # sources outside it are subtracted, and not reported
    confined: bool = False  # whether the position prior ends at `wanted`
    taper: int = 0  # width of the cosine edge that makes the patch periodic
    beams: tuple[Beam, ...] = ()  # none if the template includes the beam
    first_beam: Beam | None = None  # of the first map, if that is not among the bands
    filters: tuple[MapFilter | None, ...] = ()  # that each band has been through, if any has
    smoothings: tuple[float, ...] = (0.0,)  # sigma of the Gaussian that resampling added
    spectrum: tuple[float, ...] = (1.0,)  # a source's flux in each band, over that in the first map
    # How sources follow that: exactly; as a rule, so that each is found by it and fitted by its
    # own; or not at all, so that it only sets the scale of fluxes.
    follows: Follows = "exactly"
    spectrum_prior: SpectrumPrior = ONE_BAND  # in the data's units and sign
    nulled: tuple[tuple[float, ...], ...] = ()  # spectra that the filter must not respond to
    contamination: Contamination = NO_CONTAMINATION
    pixel_area: float = 0.0  # of the first map, which no source can be narrower than
    noise: Spectrum | None = None  # of one band, before the smoothing; else estimated
    variance: np.ndarray | None = None  # in any unit: only its pattern is used
    spikes: np.ndarray | None = None  # (x, y) of the pixels that were masked as such


@dataclass(frozen=True)
class SourceModel:
    """What is known about the sources beforehand."""

    template: Mixture = GAUSSIAN
    radius: PriorTable | None = None  # None: point sources, with the shape of the beam
    amplitude: PriorTable | None = None  # None: a power law scaled to the noise
    density: float | None = None  # sources per pixel; None: to be learnt from the candidates
    reference_radius: float | None = None  # if set, the flux is reported at it, and at each radius

    @property
    def size_curves(self) -> bool:
        return self.reference_radius is not None


@dataclass(frozen=True)
class Method:
    """How peaks are found and weighed."""

    evidence: Literal["exact", "laplace"] = "exact"
    phi: Phi = 1.0
    position_prior: Literal["uniform", "delta"] = "uniform"
    threshold: float = 1.0  # the lowest odds that will be asked for
    snakes_per_beam: float = 1.0
    snakes: int | None = None  # in the whole patch, in place of snakes_per_beam
    jump_length: float | None = None  # None: three peak widths; 0: no jumps
    keep_snr: float = np.inf  # peaks above it are reported, however low their odds
    large_sources: bool = (
        True  # whether a search for points takes out objects far larger than the beam
    )
