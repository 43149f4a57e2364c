"""Objects far larger than the beam, such as nearby galaxies.

The search takes one for background, or for a crowd of its knots. So the map without the sources is
looked at again on large scales. What stands alone there is taken out of the patch, which is then
searched anew.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.background.weighting import weigh
from psnakes_dist.detection.fitting.host_fit import covariance_of, fit_host, gaussian_at
from psnakes_dist.detection.fitting.joint_fit import JointFit
from psnakes_dist.detection.patch import fourier
from psnakes_dist.detection.patch.blobs import Blob, blob_modes
from psnakes_dist.detection.patch.inputs import Patch
from psnakes_dist.detection.patch.optics import Optics
from psnakes_dist.model.beams import gaussian_transfer

SCALES = (2.5, 5.0, 11.0)  # of the filters, in a point's sigmas
COARSE = 4  # pixels in one of the grid that they are applied on
# Over the scatter around it. In emission, clouds that are part of a larger field reach 15.
CONTRAST, CONTRAST_IN_EMISSION = 8.0, 20.0
AROUND = (3.0, 7.0)  # the ring in which that is measured, in the object's sigmas
SMALLEST, LARGEST = 1.5, 1 / 6  # as a sigma: of a point's, and of the patch
KNOT = 1.5  # of a host's peak; a fainter source on it is part of its light
MOST_FAILURES, MOST_HOSTS = 3, 30


class Host(NamedTuple):
    blob: Blob
    covariance: np.ndarray  # of its parameters in `Gaussians`
    snr: float  # its contrast


class _Bump(NamedTuple):
    contrast: float
    x: float
    y: float
    sigma: float


def find_hosts(fit: JointFit, in_emission: bool) -> list[Host]:
    """Those that a finished search has left in the map."""
    scales = _LargeScales(fit, CONTRAST_IN_EMISSION if in_emission else CONTRAST)
    hosts, failed = list[Host](), list[_Bump]()
    while len(failed) < MOST_FAILURES and len(hosts) < MOST_HOSTS:
        bump = scales.highest([*failed, *(_as_bump(host.blob) for host in hosts)])
        if bump is None:
            break
        host = scales.take_out(bump)
        failed.append(bump) if host is None else hosts.append(host)
    return hosts


def without_hosts(patch: Patch, hosts: Sequence[Host], optics: Optics) -> Patch:
    blobs = tuple(host.blob for host in hosts)
    modes = fourier.forward(_painted(blobs, optics))
    light = [fourier.filtered(modes, response, optics.shape) for response in optics.response()]
    return replace(patch, data=patch.data - np.array(light), hosts=blobs)


def _painted(blobs: Sequence[Blob], optics: Optics) -> np.ndarray:
    y, x = np.ogrid[: optics.shape[0], : optics.shape[1]]
    return np.sum([gaussian_at(blob, optics.stamp.base, x, y) for blob in blobs], axis=0)


def _as_bump(blob: Blob) -> _Bump:
    return _Bump(0.0, blob.x, blob.y, blob.radius)


class _LargeScales:
    """The bands' best combination, as stamps stand in it, without what has been found."""

    def __init__(self, fit: JointFit, contrast: float):
        self._contrast = contrast
        self._frame, self._optics, background = fit.frame, fit.optics, fit.background
        # The weighted map will not do: a subtraction from it ends where that stops mattering.
        modes, weight = weigh(*background.bands, fit.optics)
        changes = [*background.without, *(blob._replace(flux=-blob.flux) for blob in fit.blobs())]
        self._modes = modes / (weight + 1e-14 * weight.max()) + blob_modes(changes, fit.optics)
        self._blobs = [(s.blob, s.extended) for s in fit.accepted] + [
            (dip, True) for dip in fit.dips
        ]
        self._hosts: list[Blob] = []
        rows, columns = (max(size // (2 * COARSE), 2) * 2 for size in fit.frame.shape)
        self._low = np.ix_(np.r_[: rows // 2, -(rows // 2) : 0], np.arange(columns // 2 + 1))
        self._y = np.arange(rows)[:, None] * fit.frame.shape[0] / rows
        self._x = np.arange(columns) * fit.frame.shape[1] / columns
        self._usable = fit.frame.support[self._y.astype(int), self._x.astype(int)] > 0.5

    def highest(self, tried: Sequence[_Bump]) -> _Bump | None:
        """The bump of most contrast, away from those that were `tried`."""
        bumps, open_ = [], self._usable.copy()
        for bump in tried:
            open_ &= self._distance(bump) > AROUND[0] * bump.sigma
        for sigma in self._optics.smallest_sigma * np.array(SCALES):
            if sigma > LARGEST * min(self._frame.shape) / 2 or not open_.any():
                break
            image = self._filtered(self._modes, sigma)
            heights = np.where(open_, image / _robust_rms(image[self._usable]), 0.0)
            for _ in range(MOST_FAILURES):
                row, column = np.unravel_index(np.argmax(heights), heights.shape)
                bump = _Bump(heights[row, column], self._x[column], self._y[row, 0], sigma)
                if bump.contrast < self._contrast:
                    break
                # Its own lobes are still in the map, so this is only a first look.
                if image[row, column] > self._contrast / 2 * _robust_rms(
                    image[self._ring(bump, 1.5)]
                ):
                    bumps.append(bump)
                    break
                heights[self._distance(bump) < AROUND[1] * sigma] = 0
        return max(bumps, default=None)

    def take_out(self, bump: _Bump) -> Host | None:
        """Fit a bump, and subtract it if it is an object that stands alone."""
        optics, frame = self._optics, self._frame
        blur = optics.smallest_sigma**2
        smooth, base = (
            gaussian_transfer(blur, fourier.frequencies(frame.shape)[2]),
            optics.stamp.base + blur,
        )
        # A Gaussian of the filter's own size peaks at 0.3 of its height.
        height = self._filtered(self._modes, bump.sigma).flat[self._distance(bump).argmin()]
        blob = Blob(bump.x, bump.y, bump.sigma, 2 * math.pi * bump.sigma**2 * height / 0.3)
        for knots in (0.0, KNOT):
            parts = [
                own
                for own, wide in self._blobs
                if self._is_part(own, blob, math.inf if wide else knots)
            ]
            whole = self._modes + blob_modes(parts, optics)
            image = fourier.filtered(whole, smooth, frame.shape)
            if (fitted := fit_host(image, base, frame, blob, LARGEST * min(frame.shape))) is None:
                return None
            fit, blob = fitted, fitted.blob
        others = [(own, wide) for own, wide in self._blobs if own not in parts]
        # The wings of a beam, or of a host, are fainter than what is in their middle.
        kept = [*(own for own, _ in others), *self._hosts]
        within = sum(own.flux for own in kept if math.dist(own[:2], blob[:2]) < blob.radius)
        if blob.flux < within or blob.area(optics.stamp.base) < SMALLEST**2 * optics.beam_area:
            return None
        light = fourier.forward(_painted([blob], optics) * frame.taper)
        own, left = (self._filtered(modes, blob.radius) for modes in (light, whole - light))
        ring = self._ring(_as_bump(blob))
        scatter = max(_robust_rms(left[self._usable]), math.sqrt(np.mean(left[ring] ** 2)))
        if not own.max() > self._contrast * scatter:
            return None
        self._modes, self._blobs = whole - light, others
        self._hosts.append(blob)
        return Host(blob, covariance_of(fit, self._modes * smooth, frame), own.max() / scatter)

    def _is_part(self, blob: Blob, host: Blob, brightest: float) -> bool:
        base = self._optics.stamp.base
        share = (
            gaussian_at(host, base, np.array(blob.x), np.array(blob.y))
            * host.area(base)
            / host.flux
        )
        peak = blob.flux / blob.area(base) / (host.flux / host.area(base))
        return bool(share > math.exp(-(AROUND[0] ** 2) / 2) and peak < brightest * share**0.5)

    def _filtered(self, modes: np.ndarray, sigma: float) -> np.ndarray:
        """The mean within sigma, less that within twice sigma, on the coarse grid."""
        near = gaussian_transfer(sigma**2, fourier.frequencies(self._frame.shape)[2][self._low])
        return (
            np.fft.irfft2(modes[self._low] * (near - near**4))
            * self._usable.size
            / self._frame.support.size
        )

    def _distance(self, bump: _Bump) -> np.ndarray:
        return np.hypot(self._x - bump.x, self._y - bump.y)

    def _ring(self, bump: _Bump, factor: float = 1.0) -> np.ndarray:
        """Or all that is usable, if the patch does not hold enough of it."""
        distance = self._distance(bump) / (factor * bump.sigma)
        ring = self._usable & (distance > AROUND[0]) & (distance < AROUND[1])
        return ring if ring.sum() > 20 else self._usable


def _robust_rms(values: np.ndarray) -> float:
    return 1.48 * float(np.partition(np.abs(values), len(values) // 2)[len(values) // 2]) + 1e-300
