"""The weighted map with the accepted sources taken out of it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from psnakes_dist.detection.fitting.gaussians import Gaussians
from psnakes_dist.detection.fitting.response import Response
from psnakes_dist.detection.fitting.spatial_index import SpatialIndex
from psnakes_dist.detection.noise.interface import Background
from psnakes_dist.detection.patch import profiles
from psnakes_dist.detection.patch.apodisation import ApodisedPatch
from psnakes_dist.detection.patch.blob import Blob
from psnakes_dist.detection.patch.interpolation import bilinear
from psnakes_dist.detection.patch.likelihood import Information, Likelihood, flux_error, peak_width
from psnakes_dist.detection.patch.psf import PSF
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled

# No beam is known exactly. This share of a source's filtered profile counts as noise around it,
# so that what its subtraction leaves is not taken for a ring of faint sources.
MODEL_ERROR = 0.02
RESOLVED_MODEL_ERROR = 0.15  # for a "point" source that is much wider than the beam
# A large source has knots and arms. This share of its peak is noise, over this much of its size.
STRUCTURE, STRUCTURE_WIDTH = 0.35, 1.6


class Residual:
    """N⁻¹(d − sources), kept up to date in place as sources come and go."""

    def __init__(
        self,
        apodised: ApodisedPatch,
        psf: PSF,
        background: Background,
        response: Response | None = None,
    ):
        self.apodised, self.psf, self.background = apodised, psf, background
        self.likelihood, self.peak_width = background.likelihood, background.peak_width
        serves = response is not None and response.weight is background.weight
        self.response: Response = response if response and serves else Response(background, psf)
        self._typical_sigma = psf.sigma(psf.typical_radius)
        self._even_variance = background.variance.item(0, 0) if background.is_even else None
        self._smallest_radius = psf.radius.lower
        self._untouched = True  # nothing has been added since the background was measured
        self._modes: np.ndarray | None = None
        self._snr_maps: dict[float, np.ndarray] = {}  # the latest
        self._uncertainties = SpatialIndex[
            Blob
        ]()  # with each blob's extra width, and its model error in S/N
        for x, y, snr, *_ in background.contaminants:
            self._uncertainties.add(Blob(x, y, 0.0, 0.0), x, y, 0.0, MODEL_ERROR / 2 * snr)
        for blob in background.without:
            self._uncertainties.add(blob, blob.x, blob.y, *self._uncertainty(blob))

    def subtract(self, blob: Blob) -> None:
        self.add(blob, -1.0)
        self._uncertainties.add(blob, blob.x, blob.y, *self._uncertainty(blob))

    def restore(self, blob: Blob) -> None:
        self.add(blob, 1.0)
        self._uncertainties.remove(blob)

    @contextmanager
    def trying(self, blob: Blob) -> Iterator[None]:
        """The map with a blob added for a while. Afterwards it is as it was, to the bit."""
        before = self.likelihood.weighted.copy()
        if blob.flux:
            self.add(blob, 1.0)
        yield
        self.likelihood.weighted[:], self._modes, self._snr_maps = before, None, {}

    def at(self, x: float, y: float) -> Likelihood:
        """The likelihood with the noise that holds at a place."""
        variance = self.total_variance(x, y)
        for large in self.apodised.large_sources:
            variance += self._structure(large, x, y) ** 2
        if self.apodised.holes is not None and (share := self.information_share(x, y)) < 0.999:
            variance /= max(share, 0.01)
        weighted, profile, table, _ = self.likelihood
        return Likelihood(weighted, profile, table, variance)

    def total_variance(self, x: float, y: float) -> float:
        """Of ν, from the background and from what has been subtracted."""
        variance, uncertainties = self.variance_at(x, y), self._uncertainties.rows
        return (
            variance + _leaked_variance(uncertainties, x, y, self.response.envelope)
            if len(uncertainties)
            else variance
        )

    def reading(self, blob: Blob) -> np.ndarray:
        """ν on nine points across a blob. While they stay the same, so would its fit."""
        sigma = self.psf.sigma(math.sqrt(blob.radius**2 + math.hypot(blob.plus, blob.cross)))
        spacing = self.peak_width * sigma / self._typical_sigma
        return _nine_points(self.likelihood, blob.x, blob.y, blob.radius, spacing)

    def variance_at(self, x: float, y: float) -> float:
        """Of ν, from the background alone."""
        return self._even_variance or self.background.variance.item(self.apodised.pixel(x, y))

    def is_gaussian_at(self, x: float, y: float) -> bool:
        return bool(self._even_variance or self.background.gaussian.item(self.apodised.pixel(x, y)))

    def local_snr(self, radius: float) -> np.ndarray:
        """The map of it for a radius, as the residual stands now."""
        if radius not in self._snr_maps:
            modes = None if self._untouched else self.modes()
            self._snr_maps = {radius: self.background.local_snr(radius, modes)}
        return self._snr_maps[radius]

    def modes(self) -> np.ndarray:
        """Of the weighted map as it stands now."""
        if self._modes is None:
            self._modes = fourier.forward(self.likelihood.weighted)
        return self._modes

    def width_at(self, radius: float) -> float:
        """The peak width of a source of this radius."""
        return peak_width(self.response.information(radius))

    def information(self, radius: float, variance: float) -> Information:
        """Where ν has this variance."""
        return self.response.information(radius).in_noise(variance)

    def flux_error(self, radius: float, variance: float) -> float:
        return self.response.flux_error(radius) * math.sqrt(variance)

    def snr_of(self, blob: Blob) -> float:
        """A blob's S/N in the patch's typical noise."""
        if blob.is_round:
            return blob.flux / self.response.flux_error(blob.radius)
        return blob.flux * math.sqrt(max(self.gaussians().overlap(blob, blob), 0.0))

    def gaussians(self, variance: float = 1.0) -> Gaussians:
        """For fitting any Gaussians to the map. Its template must be one."""
        kernel = self.response.kernel
        assert kernel is not None
        return Gaussians(self.likelihood.weighted, self.psf.profile.base, kernel, variance)

    def correlation(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The correlation of the amplitudes of two sources that lie this far apart."""
        return bilinear(self.response.profile, dx, dy)

    def information_share(self, x: float, y: float) -> float:
        """The share of a typical source's information that falls on valid, untapered data."""
        return self.apodised.support_around(x, y, self._typical_sigma / math.sqrt(2))

    def _structure(self, large: Blob, x: float, y: float) -> float:
        """In S/N, for a point at this place."""
        base = self.psf.profile.base
        (xx, xy, yy), dx, dy = large.spread(base), x - large.x, y - large.y
        squared = (yy * dx * dx - 2 * xy * dx * dy + xx * dy * dy) / (xx * yy - xy * xy)
        point = Blob(x, y, self._smallest_radius, large.flux / large.area(base))
        return (
            STRUCTURE
            * self.snr_of(point)
            * point.area(base)
            * math.exp(-squared / (2 * STRUCTURE_WIDTH**2))
        )

    def _uncertainty(self, blob: Blob) -> tuple[float, float]:
        psf = self.psf
        sigma, typical = psf.sigma(blob.radius), self._typical_sigma
        error = MODEL_ERROR + abs(1 - self.apodised.support_around(blob.x, blob.y, sigma)) / 2
        if blob.flux < 0:  # nothing is known of a negative source's shape
            error += RESOLVED_MODEL_ERROR
        elif psf.points:
            error += min(abs(sigma / typical - 1), 1) * RESOLVED_MODEL_ERROR
        if blob.is_round:
            return 2 * max(sigma - typical, 0), error * self.snr_of(blob)
        point = Blob(blob.x, blob.y, psf.typical_radius, 1.0)
        as_point = self.gaussians().overlap(blob, point) * self.response.flux_error(point.radius)
        return 2 * max(sigma - typical, 0), error * blob.flux * as_point

    def add(self, blob: Blob, sign: float) -> None:
        """Add a blob to the map, or take it out, on trial: the noise around it stays as it is."""
        self._untouched, self._modes, self._snr_maps = False, None, {}
        self.response.add(self.likelihood.weighted, blob, sign)


@compiled
def _nine_points(
    likelihood: Likelihood, x: float, y: float, radius: float, spacing: float
) -> np.ndarray:
    xs, ys = np.empty(3), np.empty(3)
    for at in range(3):
        xs[at], ys[at] = x + (at - 1) * spacing, y + (at - 1) * spacing
    totals = profiles.correlate_grid(
        likelihood.weighted, likelihood.profile, xs, ys, radius
    ).ravel()
    for at in range(9):
        totals[at] *= flux_error(likelihood, radius)
    return totals


@compiled
def _leaked_variance(uncertainties: np.ndarray, x: float, y: float, envelope: np.ndarray) -> float:
    """The variance of ν that the model errors of all blobs add at a place."""
    total = 0.0
    for row in range(len(uncertainties)):
        distance = (
            math.sqrt((uncertainties[row, 0] - x) ** 2 + (uncertainties[row, 1] - y) ** 2)
            - uncertainties[row, 2]
        )
        distance = min(max(distance, 0.0), len(envelope) - 2.0)
        ring = int(distance)
        level = envelope[ring] + (distance - ring) * (envelope[ring + 1] - envelope[ring])
        total += (uncertainties[row, 3] * level) ** 2
    return total
