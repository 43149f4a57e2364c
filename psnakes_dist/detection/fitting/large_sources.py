"""Objects far larger than the beam, such as nearby galaxies.

The search takes one for background, or for a crowd of its knots. So the map without the sources is
looked at again on large scales. What stands alone there is taken out of the patch, which is then
searched anew.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.fitting.joint_fit import ABOVE_EMISSION, JointFit
from psnakes_dist.detection.fitting.large_fit import covariance_of, fit_large, gaussian_at
from psnakes_dist.detection.fitting.large_scales import AROUND, GAIN, Bump, LargeScales
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.inputs import Patch
from psnakes_dist.detection.patch.painting import blob_modes, quick_modes
from psnakes_dist.detection.patch.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.model.beams import gaussian_transfer

SCALES = (2.5, 5.0, 11.0)  # of the filters, in a point's sigmas
# Over the scatter around it. In emission, knots that are part of a larger field reach 15.
CONTRAST, CONTRAST_IN_EMISSION = 8.0, 20.0
FIRST_LOOK = 0.75  # of its contrast, that a large source shows in a filter of another size
SMALLEST, LARGEST = 1.5, 1 / 6  # as a sigma: of a point's, and of the patch
KNOT = 1.5  # of a large source's peak; a fainter source on it is part of its light
EDGE = math.exp(-(AROUND[0] ** 2) / 2)  # of its peak
MOST_FAILURES, MOST_LARGE = 3, 30


class LargeSource(NamedTuple):
    blob: Blob
    covariance: np.ndarray  # of its parameters in `Gaussians`
    snr: float  # its contrast


def find_large(fit: JointFit, in_emission: bool) -> list[LargeSource]:
    """Those that a finished search has left in the map."""
    grid = LargeScales(fit.apodised)
    if not grid.usable.any():
        return []
    rest = _Rest(fit, grid)
    rest.search(CONTRAST_IN_EMISSION if in_emission else CONTRAST)
    # A wide source is weighed by the point that it makes. If that is modest, it passes for cirrus,
    # however clear the whole is.
    wide = (source for source in fit.accepted if source.extended)
    rest.reconsider({source.blob for source in wide if source.peak.snr < ABOVE_EMISSION})
    return rest.large_sources


def without_large(patch: Patch, large_sources: Sequence[LargeSource], psf: PSF) -> Patch:
    blobs = tuple(large.blob for large in large_sources)
    modes = fourier.forward(_painted(blobs, psf))
    light = [fourier.filtered(modes, response, psf.shape) for response in psf.response()]
    return replace(patch, data=patch.data - np.array(light), large_sources=blobs)


def wide_beside(large_sources: Sequence[LargeSource], fit: JointFit) -> list[Blob]:
    """The resolved sources clear of the large ones. They take several passes to find anew."""
    wide = (source.blob for source in fit.accepted if source.extended)
    return [blob for blob in wide if _is_clear_of(large_sources, blob.x, blob.y, fit.psf)]


def _share(large: Blob, x: float, y: float, base: float) -> float:
    """Of a large source's peak, at a place."""
    return float(gaussian_at(large, base, np.array(x), np.array(y))) * large.area(base) / large.flux


def _is_clear_of(large_sources: Sequence[LargeSource], x: float, y: float, psf: PSF) -> bool:
    return all(_share(large.blob, x, y, psf.profile.base) < EDGE for large in large_sources)


def _painted(blobs: Sequence[Blob], psf: PSF) -> np.ndarray:
    y, x = np.ogrid[: psf.shape[0], : psf.shape[1]]
    return np.sum([gaussian_at(blob, psf.profile.base, x, y) for blob in blobs], axis=0)


class _Rest:
    """The modes of the bands' best combination, without what has been found."""

    def __init__(self, fit: JointFit, grid: LargeScales):
        self._apodised, self._psf, self._grid = fit.apodised, fit.psf, grid
        self.modes = fit.background.combined(fit.psf, fit.blobs())
        self.large_sources = list[LargeSource]()
        self._blobs = fit.blobs()
        self._points = {source.blob for source in fit.accepted if not source.extended}
        largest, point = LARGEST * min(fit.apodised.shape) / 2, fit.psf.smallest_sigma
        self._sigmas = np.minimum(point * np.array(SCALES), largest).tolist()

    def search(self, contrast: float) -> None:
        grid, tried = self._grid, list[Bump]()
        while (
            len(tried) - len(self.large_sources) < MOST_FAILURES
            and len(self.large_sources) < MOST_LARGE
        ):
            bumps = (grid.highest(self.modes, sigma, CONTRAST, tried) for sigma in self._sigmas)
            if (bump := max(filter(None, bumps), default=None)) is None:
                break
            tried.append(self._take_out(bump, contrast))

    def reconsider(self, blobs: set[Blob]) -> None:
        """Put back those that are no large source's parts, and try each that then stands alone."""
        if not (back := [blob for blob in self._blobs if blob in blobs]):
            return
        self.modes = self.modes + quick_modes(back, self._psf)
        self._blobs = [blob for blob in self._blobs if blob not in blobs]
        least = FIRST_LOOK * CONTRAST_IN_EMISSION
        bumps = (self._grid.standing(self.modes, sigma, least, back) for sigma in self._sigmas)
        for bump in sorted(chain(*bumps), reverse=True)[: MOST_LARGE - len(self.large_sources)]:
            if _is_clear_of(self.large_sources, bump.x, bump.y, self._psf):
                self._take_out(bump, CONTRAST_IN_EMISSION)

    def _take_out(self, bump: Bump, contrast: float) -> Bump:
        """Subtract a bump that is an object on its own. Returns where not to look again."""
        psf, apodised, grid = self._psf, self._apodised, self._grid
        blur = psf.smallest_sigma**2
        smooth = gaussian_transfer(blur, fourier.frequencies(apodised.shape)[2])
        height = grid.filtered(self.modes, bump.sigma).flat[grid.distance(bump).argmin()] / GAIN
        # The base is negative if the first band, in which radii are given, is not sharpest.
        narrower = max(-psf.profile.base, 0.0)
        radius = math.sqrt(bump.sigma**2 + narrower)
        radii = math.sqrt(narrower), LARGEST * min(apodised.shape)
        blob = Blob(bump.x, bump.y, radius, 2 * math.pi * bump.sigma**2 * height)
        for knots in (0.0, KNOT):
            parts = [own for own in self._blobs if self._is_part(own, blob, knots)]
            whole = self.modes + blob_modes(parts, psf)
            image = fourier.filtered(whole, smooth, apodised.shape)
            if (fitted := fit_large(image, psf.profile.base + blur, apodised, blob, radii)) is None:
                return bump
            fit, blob = fitted, fitted.blob
        others = [own for own in self._blobs if own not in parts]
        # The wings of a beam, or of a large source, are fainter than what is in their middle.
        kept = [*others, *(large.blob for large in self.large_sources)]
        within = sum(own.flux for own in kept if math.dist(own.place, blob.place) < blob.radius)
        if blob.flux < within or blob.area(psf.profile.base) < SMALLEST**2 * psf.beam_area:
            return bump
        light = fourier.forward(_painted([blob], psf) * apodised.taper)
        place = Bump(0.0, *blob.disc)
        own, left = (grid.filtered(modes, blob.radius) for modes in (light, whole - light))
        snr = own.max() / max(grid.scatter(left), math.sqrt(np.mean(left[grid.ring(place)] ** 2)))
        if not snr > contrast:
            return bump
        self.modes, self._blobs = whole - light, others
        self.large_sources.append(
            LargeSource(blob, covariance_of(fit, self.modes * smooth, apodised), snr)
        )
        return place

    def _is_part(self, blob: Blob, large: Blob, knots: float) -> bool:
        """Anything wide on it is, and so are points up to `knots` times its peak."""
        base = self._psf.profile.base
        peak, share = large.flux / large.area(base), _share(large, blob.x, blob.y, base)
        faint = blob not in self._points or blob.flux / blob.area(base) < knots * peak * share**0.5
        return faint and share > EDGE
