"""A source's own shape, and its expansion in Gaussians.

A Gaussian is separable and keeps its form under a Fourier transform or a blur, so one fast
likelihood serves every template that is written as a sum of them.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from psnakes_dist.errors import InputError
from psnakes_dist.model.beams import Beam

GOOD_FIT = 3e-3  # rms misfit of the expansion over the rms of the profile
WORST_FIT = 0.05
PROFILE_RADII = np.geomspace(1e-5, 100.0, 800)


@runtime_checkable
class Template(Protocol):
    """A round source."""

    def profile(self, r: np.ndarray) -> np.ndarray:
        """The brightness at `r` source radii from the centre, in any unit."""


@dataclass(frozen=True)
class GaussianTemplate:
    """The paper's template: the radius is the standard deviation."""

    def profile(self, r: np.ndarray) -> np.ndarray:
        """exp(−r²/2), with `r` in source radii."""
        return np.exp(-0.5 * r**2)


class Mixture(NamedTuple):
    """Gaussians that hold `shares` of the flux, with `variances` in units of the radius squared."""

    shares: np.ndarray
    variances: np.ndarray
    area: float = 2 * np.pi  # flux over the template's own central value, in radii squared

    @property
    def width(self) -> float:
        """The standard deviation of the one Gaussian that has the same noise-equivalent area."""
        overlap = np.outer(self.shares, self.shares) / np.add.outer(self.variances, self.variances)
        return float(np.sqrt(0.5 / overlap.sum()))


GAUSSIAN = Mixture(np.ones(1), np.ones(1))


def blurred_area(template: Mixture, radius: float, beam: Beam, pixel_area: float) -> float:
    """A source's flux over its peak in a map, where none is narrower than a pixel.

        1 / Σ shareᵢ / area(beam blurred by varianceᵢ radius²)

    Args:
        radius: Before the beam, in the beam's unit of length.
        pixel_area: In that unit squared, as the result is.
    """
    peaks = [1 / beam.area(variance * radius**2) for variance in template.variances]
    return 1 / float(template.shares @ peaks) + max(pixel_area - beam.area(), 0.0)


def expand(template: Template) -> Mixture:
    """The fewest Gaussians that follow the template."""
    if isinstance(template, GaussianTemplate):
        return GAUSSIAN
    profile = sample_profile(template)
    r = PROFILE_RADII
    # The grid is even in ln r, so the area of each ring goes as r².
    power = np.cumsum((profile * r) ** 2)
    inner, outer = r[np.searchsorted(power, power[-1] * np.array([0.01, 0.9999]))]
    best_misfit, best = np.inf, GAUSSIAN
    for count in range(2, 13):
        for low, high in ((1.0, 0.5), (0.3, 0.7), (2.0, 0.35), (3.0, 0.6)):
            mixture, misfit = _fit(profile, np.geomspace(low * inner, high * outer, count))
            if misfit < best_misfit:
                best_misfit, best = misfit, mixture
        if best_misfit < GOOD_FIT:
            break
    if best_misfit > WORST_FIT:
        raise InputError(
            "The template is too sharp, or too faint in total, to be written as a sum of "
            "Gaussians. Round off its edges, and keep its flux above zero."
        )
    return best


def sample_profile(template: Template) -> np.ndarray:
    """The template's profile at PROFILE_RADII."""
    if not isinstance(template, Template):
        raise InputError(f"{template!r} is not a template: it needs a method `profile(r)`.")
    with np.errstate(over="ignore"):
        profile = np.asarray(template.profile(PROFILE_RADII), dtype=float)
    if profile.shape != PROFILE_RADII.shape or not np.isfinite(profile).all() or profile[0] <= 0:
        raise InputError("A template's profile must be finite, and positive at the centre.")
    return profile


def _fit(profile: np.ndarray, sigmas: np.ndarray) -> tuple[Mixture, float]:
    r = PROFILE_RADII
    basis = np.exp(-0.5 * (r[:, None] / sigmas) ** 2) * r[:, None] / sigmas
    # An unresolved source shows only its flux, so that is fitted too, if the profile has one.
    rings = 2 * np.pi * r**2 * np.log(r[1] / r[0])
    flux, norm = profile @ rings, np.linalg.norm(profile * r)
    pull = (
        norm / flux if flux > 0 and np.abs(profile[r > 30]) @ rings[r > 30] < 1e-3 * flux else 0.0
    )
    design, target = np.vstack([basis, 2 * np.pi * sigmas * pull]), np.r_[profile * r, flux * pull]
    heights = np.linalg.lstsq(design, target, rcond=1e-5)[0]
    fluxes, misfit = 2 * np.pi * heights * sigmas, np.linalg.norm(design @ heights - target) / norm
    mixture = Mixture(fluxes / fluxes.sum(), sigmas**2, float(fluxes.sum() / profile[0]))
    return mixture, float(misfit) if fluxes.sum() > 0 else np.inf
