"""How a source appears in a patch, split between real space and Fourier space.

The profile carries the source and a Gaussian part of the beam, which places it exactly between
pixels. The rest of the beam multiplies the modes once, so any beam costs the same.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.component import Component
from psnakes_dist.detection.observation.inputs import NO_CONTAMINATION, Follows, Patch, SourceModel
from psnakes_dist.detection.observation.profiles import Profile
from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import FWHM_PER_SIGMA, KERNEL, Beam, gaussian_transfer
from psnakes_dist.model.filters import MapFilter
from psnakes_dist.model.prior_table import PriorTable, normalised
from psnakes_dist.model.spectrum_prior import SpectrumPrior
from psnakes_dist.model.templates import Mixture, blurred_area

TRUSTED_TRANSFER = 0.01  # modes that the beam damps below this are given no weight
BEAM_STEPS = (0.97, 0.85, 0.5, 0.27, 0.18, 0.12, 0.07, 0.04, 0.02, TRUSTED_TRANSFER)
MEASURED_TRANSFER = 0.001  # the noise is measured down to here
MEASURED = 0.3  # of the passband; modes with less are left out of that
TRUSTED_FILTER = 0.2  # a filter is seldom well known where it lets less than this through
LARGEST_REST, MAX_NARROWINGS = 20.0, 60
NARROWEST_PROFILE = 0.6  # variance; a narrower Gaussian is not well sampled
LARGEST_EXTENT = 4.0  # beam sizes that the free fit of a point source may reach
WIDEST_SHARE = (
    1 / 12
)  # of a patch, as a sigma; a wider ellipse is left to be found as a large source


class Transfers(NamedTuple):
    """The fixed factors of each mode, as (band, y, x)."""

    core_variance: float
    rest: np.ndarray  # beam and smoothing, over the Gaussian part
    beam: np.ndarray
    smoothing: np.ndarray  # by the resampling and the map's filter, which the noise has too
    trust: np.ndarray
    passband: np.ndarray
    beam_steps: np.ndarray  # n from 1 for a measured mode just below the nth of BEAM_STEPS, or 0
    is_all_gaussian: bool = True  # whether the first band's `rest` is 1


@dataclass(frozen=True, eq=False)
class PSF:
    """A template seen through one patch's beam."""

    shape: tuple[int, ...]
    transfers: Transfers
    profile: Profile
    template: Mixture
    beam: Beam | None  # the first map's, which amplitudes refer to
    pixel_area: float  # these five as in `Patch`
    spectrum: tuple[float, ...]
    follows: Follows
    spectrum_prior: SpectrumPrior
    nulled: tuple[tuple[float, ...], ...]
    radius: PriorTable  # of the model that is validated
    extended: PriorTable | None  # for point sources, the radius of the rival model
    radius_range: tuple[float, float]  # of the 4-D fit
    typical_radius: float
    reference_radius: float | None  # as in `SourceModel`
    template_width: float
    blur: float  # variance that the sharpest band adds to the template, before resampling
    smoothing: float  # of that band
    widest_blur: float  # the sigma of the widest band's beam
    # In a search for points, a radius is a size in the sharpest band. This adds to its square in
    # the first map.
    first_excess: float
    of_contaminants: "PSF | None" = None  # of points, if the patch is searched for those too

    @property
    def rest(self) -> np.ndarray:
        return self.transfers.rest

    @property
    def points(self) -> bool:
        """Whether the sources sought have the shape of the beam."""
        return self.extended is not None

    @property
    def largest_radius(self) -> float:
        """Of an ellipse's major axis."""
        return max(self.radius_range[1], WIDEST_SHARE * min(self.shape))

    @property
    def table_range(self) -> tuple[float, float]:
        """Of all the radii that a flux may be asked at."""
        radii = (*self.radius_range, self.reference_radius or self.typical_radius)
        return min(radii), max(radii)

    @cached_property
    def point(self) -> Profile:
        """A point's profile, whatever the template and the radius."""
        return Profile(np.ones(1), np.zeros(1), self.transfers.core_variance)

    def profile_of(self, component: Component) -> Profile:
        return self.point if component.is_contaminant else self.profile

    def fluxes_of(self, component: Component) -> np.ndarray:
        """In each band."""
        return component.flux * np.array(component.spectrum or self.spectrum)

    def response(self, spectrum: tuple[float, ...] = ()) -> np.ndarray:
        """What turns a profile's modes into each band's. By default, for the sources' spectrum."""
        return self.rest * np.reshape(spectrum or self.spectrum, (-1, 1, 1))

    def area(self, radius: float) -> float:
        """A source's flux over its peak in the original map."""
        beam = self.beam
        if beam is None:
            return self.template.area * radius**2
        if not self.points:
            return blurred_area(self.template, radius, beam, self.pixel_area)
        grown = (radius**2 + self.first_excess) / beam.sigma**2 - 1
        return beam.area() * grown + max(beam.area(), self.pixel_area)

    def in_first_map(self, radius: float, sign: float = 1.0) -> float:
        """A radius as the catalogue has it; or with a `sign` of −1, the reverse."""
        return math.sqrt(max(radius**2 + sign * self.first_excess, 0.01 * radius**2))

    def sigma(self, radius: float) -> float:
        """The width of a source in the sharpest band of the patch, as a Gaussian's sigma."""
        return math.sqrt(
            max((self.template_width * radius) ** 2 + self.blur + self.smoothing**2, 0.5)
        )

    @cached_property
    def smallest_sigma(self) -> float:
        return self.sigma(self.radius.lower)

    @cached_property
    def beam_area(self) -> float:
        """Of a typical source in the patch, in pixels."""
        return 2 * math.pi * self.sigma(self.typical_radius) ** 2

    def resolution(self, radius: float) -> float:
        """The distance within which a second source cannot be told from one of this radius."""
        width = max(self.smallest_sigma, 0.6 * self.sigma(radius))
        return FWHM_PER_SIGMA * math.sqrt(max(width**2 - self.smoothing**2, 0.7))


def psf_of(patch: Patch, model: SourceModel) -> PSF:
    """How the model's sources appear in this patch, through its beams and filters."""
    kept = _of_several_bands if len(patch.beams) > 1 else _of_one_band
    transfers = kept(patch.data.shape[1:], patch.beams, patch.smoothings, patch.filters)
    template, base, extended, first_excess = model.template, transfers.core_variance, None, 0.0
    bands = zip([beam.sigma for beam in patch.beams] or [0.0], patch.smoothings, strict=True)
    sharpest, smoothing = min(bands, key=lambda band: math.hypot(*band))
    blur, first = sharpest**2, patch.first_beam or next(iter(patch.beams), None)
    if model.radius is not None:
        radius, radius_range = model.radius, (model.radius.lower, model.radius.upper)
    else:
        # A point source's radius is its size in the map, so the beam is part of it.
        assert first is not None
        sigma, first_excess = sharpest, first.sigma**2 - blur
        base, blur, seen = base - blur, 0.0, blur + smoothing**2
        radius, extended = _point_priors(sigma, seen)
        # It must have a size in the first map too, which may be sharper and have no data here.
        in_first = 0.25 * first.sigma**2 - first_excess
        smallest = math.sqrt(max(0.25 * sigma**2, NARROWEST_PROFILE - base, in_first))
        radius_range = (min(smallest, sigma), extended.upper)
    return PSF(
        shape=patch.data.shape[1:],
        transfers=transfers,
        profile=Profile(template.shares, template.variances, base),
        template=template,
        beam=first,
        pixel_area=patch.pixel_area,
        spectrum=patch.spectrum,
        follows=patch.follows if len(patch.spectrum) > 1 else "exactly",
        spectrum_prior=patch.spectrum_prior,
        nulled=patch.nulled,
        radius=radius,
        extended=extended,
        radius_range=radius_range,
        typical_radius=radius.lower if radius.fixed else float(radius.sample(1)[0]),
        reference_radius=model.reference_radius,
        template_width=template.width,
        blur=blur,
        smoothing=smoothing,
        first_excess=first_excess,
        widest_blur=max((beam.sigma for beam in patch.beams), default=0.0),
        of_contaminants=psf_of(replace(patch, contamination=NO_CONTAMINATION), SourceModel())
        if patch.contamination.sought
        else None,
    )


@lru_cache(maxsize=8)
def _point_priors(sigma: float, seen: float) -> tuple[PriorTable, PriorTable]:
    """On the radius of a point, and of its rival. `seen` is a point's variance in the patch."""
    sizes = np.geomspace(math.sqrt(sigma**2 + 0.2 * seen), LARGEST_EXTENT * math.sqrt(seen), 8)
    return normalised(np.array([sigma]), np.zeros(1)), normalised(sizes, -2 * np.log(sizes))


def _transfers(
    shape: tuple[int, ...],
    beams: tuple[Beam, ...],
    smoothings: tuple[float, ...],
    filters: tuple[MapFilter | None, ...],
) -> Transfers:
    eta_y, eta_x, eta = fourier.frequencies(shape)
    if not beams:
        one = np.ones_like(eta)[None]
        return Transfers(0.0, one, one, one, one, one, np.zeros((1, *eta.shape), np.intp))
    response = np.array([beam.transfer(eta_y, eta_x) for beam in beams])
    kernels = np.reshape(smoothings, (-1, 1, 1))
    smoothed = np.maximum(gaussian_transfer(kernels**2, eta), 1e-100)
    # Resampling leaves aliases near the Nyquist frequency of the coarser grid.
    nyquist = 0.5 * np.minimum(KERNEL / kernels, 1)
    unaliased = np.sin(np.pi / 2 * np.clip((1 - eta / nyquist) / 0.24, 0, 1)) ** 2
    fourth = np.square(response * response)
    trust, passband = (
        unaliased * fourth / (fourth + level**4) for level in (TRUSTED_TRANSFER, MEASURED_TRANSFER)
    )
    widths = [beam.narrowest for beam in beams]
    gaussian = min(math.hypot(*band) for band in zip(widths, smoothings, strict=True)) ** 2
    for _ in range(MAX_NARROWINGS):
        rest = response * smoothed / np.maximum(gaussian_transfer(gaussian, eta), 1e-300)
        if np.abs(rest[passband > 0.1]).max(initial=0) <= LARGEST_REST:
            break
        gaussian *= 0.9
    if any(filters):
        passed, kept = _filtering(shape, filters)
        rest, smoothed = rest * passed, smoothed * np.maximum(passed, TRUSTED_FILTER / 4)
        trust, passband = trust * kept, passband * kept
    steps = np.digitize(response, BEAM_STEPS) % len(BEAM_STEPS) * (passband > MEASURED)
    rest = np.clip(rest, -LARGEST_REST, LARGEST_REST)
    is_all_gaussian = bool(np.abs(rest[0] - 1).max() < 1e-9)
    return Transfers(gaussian, rest, response, smoothed, trust, passband, steps, is_all_gaussian)


# Where a beam turns or drifts, each patch has its own, and those of six bands take 20 MB.
_of_one_band, _of_several_bands = lru_cache(8)(_transfers), lru_cache(1)(_transfers)


def _filtering(
    shape: tuple[int, ...], filters: tuple[MapFilter | None, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each band's filter, and the trust in each mode: one that a band has lost is lost to all."""
    eta_y, eta_x, eta = fourier.frequencies(shape)
    passed, kept = np.ones((len(filters), *eta.shape)), np.ones(eta.shape)
    for band, own in enumerate(filters):
        if own is not None:
            # In a patch, a cut's edge is blurred over about a mode.
            modes_beyond = own.beyond_cuts(eta_y, eta_x) * min(shape)
            passed[band] = own.round_part(eta) * np.clip(modes_beyond + 0.5, 0, 1)
            trusted = (
                passed[band] ** 4
                * (1 + TRUSTED_FILTER**4)
                / (passed[band] ** 4 + TRUSTED_FILTER**4)
            )
            kept = np.minimum(kept, trusted * np.clip(modes_beyond / 2, 0, 1) ** 2)
    return passed, kept
