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

from psnakes_dist.detection.fitting.host_fit import covariance_of, fit_host, gaussian_at
from psnakes_dist.detection.fitting.joint_fit import ABOVE_EMISSION, JointFit
from psnakes_dist.detection.fitting.large_scales import AROUND, GAIN, Bump, LargeScales
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.blobs import Blob, blob_modes, quick_modes
from psnakes_dist.detection.patch.inputs import Patch
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.model.beams import gaussian_transfer

SCALES = (2.5, 5.0, 11.0)  # of the filters, in a point's sigmas
# Over the scatter around it. In emission, clouds that are part of a larger field reach 15.
CONTRAST, CONTRAST_IN_EMISSION = 8.0, 20.0
FIRST_LOOK = 0.75  # of its contrast, that a host shows in a filter of another size
SMALLEST, LARGEST = 1.5, 1 / 6  # as a sigma: of a point's, and of the patch
KNOT = 1.5  # of a host's peak; a fainter source on it is part of its light
EDGE = math.exp(-(AROUND[0] ** 2) / 2)  # of its peak
MOST_FAILURES, MOST_HOSTS = 3, 30


class Host(NamedTuple):
    blob: Blob
    covariance: np.ndarray  # of its parameters in `Gaussians`
    snr: float  # its contrast


def find_hosts(fit: JointFit, in_emission: bool) -> list[Host]:
    """Those that a finished search has left in the map."""
    grid = LargeScales(fit.frame)
    if not grid.usable.any():
        return []
    rest = _Rest(fit, grid)
    rest.search(CONTRAST_IN_EMISSION if in_emission else CONTRAST)
    # A wide source is weighed by the point that it makes. If that is modest, it passes for a lump
    # of emission, however clear the whole is.
    wide = (source for source in fit.accepted if source.extended)
    rest.reconsider({source.blob for source in wide if source.peak.snr < ABOVE_EMISSION})
    return rest.hosts


def without_hosts(patch: Patch, hosts: Sequence[Host], optics: Optics) -> Patch:
    blobs = tuple(host.blob for host in hosts)
    modes = fourier.forward(_painted(blobs, optics))
    light = [fourier.filtered(modes, response, optics.shape) for response in optics.response()]
    return replace(patch, data=patch.data - np.array(light), hosts=blobs)


def wide_beside(hosts: Sequence[Host], fit: JointFit) -> list[Blob]:
    """The resolved sources that are clear of the hosts. They take several passes to find anew."""
    wide = (source.blob for source in fit.accepted if source.extended)
    return [blob for blob in wide if _is_clear_of(hosts, blob.x, blob.y, fit.optics)]


def _share(host: Blob, x: float, y: float, base: float) -> float:
    """Of a host's peak, at a place."""
    return float(gaussian_at(host, base, np.array(x), np.array(y))) * host.area(base) / host.flux


def _is_clear_of(hosts: Sequence[Host], x: float, y: float, optics: Optics) -> bool:
    return all(_share(host.blob, x, y, optics.stamp.base) < EDGE for host in hosts)


def _painted(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    y, x = np.ogrid[: optics.shape[0], : optics.shape[1]]
    return np.sum([gaussian_at(blob, optics.stamp.base, x, y) for blob in blobs], axis=0)


class _Rest:
    """The modes of the bands' best combination, without what has been found."""

    def __init__(self, fit: JointFit, grid: LargeScales):
        self._frame, self._optics, self._grid = fit.frame, fit.optics, grid
        self.modes, self.hosts = fit.background.combined(fit.optics, fit.blobs()), list[Host]()
        self._blobs = fit.blobs()
        self._points = {source.blob for source in fit.accepted if not source.extended}
        largest, point = LARGEST * min(fit.frame.shape) / 2, fit.optics.smallest_sigma
        self._sigmas = np.minimum(point * np.array(SCALES), largest).tolist()

    def search(self, contrast: float) -> None:
        grid, tried = self._grid, list[Bump]()
        while len(tried) - len(self.hosts) < MOST_FAILURES and len(self.hosts) < MOST_HOSTS:
            bumps = (grid.highest(self.modes, sigma, CONTRAST, tried) for sigma in self._sigmas)
            if (bump := max(filter(None, bumps), default=None)) is None:
                break
            tried.append(self._take_out(bump, contrast))

    def reconsider(self, blobs: set[Blob]) -> None:
        """Put back those that are no host's parts, and try each that then stands alone."""
        if not (back := [blob for blob in self._blobs if blob in blobs]):
            return
        self.modes = self.modes + quick_modes(back, self._optics)
        self._blobs = [blob for blob in self._blobs if blob not in blobs]
        least = FIRST_LOOK * CONTRAST_IN_EMISSION
        bumps = (self._grid.standing(self.modes, sigma, least, back) for sigma in self._sigmas)
        for bump in sorted(chain(*bumps), reverse=True)[: MOST_HOSTS - len(self.hosts)]:
            if _is_clear_of(self.hosts, bump.x, bump.y, self._optics):
                self._take_out(bump, CONTRAST_IN_EMISSION)

    def _take_out(self, bump: Bump, contrast: float) -> Bump:
        """Subtract a bump that is an object on its own. Returns where not to look again."""
        optics, frame, grid = self._optics, self._frame, self._grid
        blur = optics.smallest_sigma**2
        smooth = gaussian_transfer(blur, fourier.frequencies(frame.shape)[2])
        height = grid.filtered(self.modes, bump.sigma).flat[grid.distance(bump).argmin()] / GAIN
        # The stamp's base is negative if the first band, in which radii are given, is not sharpest.
        narrower = max(-optics.stamp.base, 0.0)
        radius = math.sqrt(bump.sigma**2 + narrower)
        radii = math.sqrt(narrower), LARGEST * min(frame.shape)
        blob = Blob(bump.x, bump.y, radius, 2 * math.pi * bump.sigma**2 * height)
        for knots in (0.0, KNOT):
            parts = [own for own in self._blobs if self._is_part(own, blob, knots)]
            whole = self.modes + blob_modes(parts, optics)
            image = fourier.filtered(whole, smooth, frame.shape)
            if (fitted := fit_host(image, optics.stamp.base + blur, frame, blob, radii)) is None:
                return bump
            fit, blob = fitted, fitted.blob
        others = [own for own in self._blobs if own not in parts]
        # The wings of a beam, or of a host, are fainter than what is in their middle.
        kept = [*others, *(host.blob for host in self.hosts)]
        within = sum(own.flux for own in kept if math.dist(own[:2], blob[:2]) < blob.radius)
        if blob.flux < within or blob.area(optics.stamp.base) < SMALLEST**2 * optics.beam_area:
            return bump
        light, place = fourier.forward(_painted([blob], optics) * frame.taper), Bump(0.0, *blob[:3])
        own, left = (grid.filtered(modes, blob.radius) for modes in (light, whole - light))
        snr = own.max() / max(grid.scatter(left), math.sqrt(np.mean(left[grid.ring(place)] ** 2)))
        if not snr > contrast:
            return bump
        self.modes, self._blobs = whole - light, others
        self.hosts.append(Host(blob, covariance_of(fit, self.modes * smooth, frame), snr))
        return place

    def _is_part(self, blob: Blob, host: Blob, knots: float) -> bool:
        """Anything wide on it is, and so are points up to `knots` times its peak."""
        base = self._optics.stamp.base
        peak, share = host.flux / host.area(base), _share(host, blob.x, blob.y, base)
        faint = blob not in self._points or blob.flux / blob.area(base) < knots * peak * share**0.5
        return faint and share > EDGE
