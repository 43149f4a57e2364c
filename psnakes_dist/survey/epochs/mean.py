"""The weighted mean of a patch's epochs, and the reference that each epoch is compared with.

The reference is the mean as it once stood. It is kept while epochs are added, so that the earlier
ones need no new search, until those have made the mean much deeper somewhere.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from psnakes_dist.errors import InputError, JobInputError, describe_error
from psnakes_dist.model.beams import GaussianBeam
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.band import Band
from psnakes_dist.store.epochs import EPOCHS_PER_SHARD, EpochStore
from psnakes_dist.store.inputs import Inputs
from psnakes_dist.store.jobs import Job
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE, CutPatch
from psnakes_dist.survey.patch.site import Site

DEEPER, OUTGROWN = 2.0, 0.002  # times the reference's weight, in this share of the pixels
FEWEST_PIXELS = 60  # to measure an epoch's noise on
NO_SPIKES = np.zeros((0, 3))


class Seen(NamedTuple):
    """One epoch in a patch's pixels, and in its band's unit."""

    data: np.ndarray
    weight: np.ndarray  # the inverse of its variance at the beam's scale; 0 without data
    coverage: np.ndarray
    spikes: np.ndarray
    is_in_mean: bool  # ρ / κ is not, in a band of plain maps: its filter cannot be undone


@dataclass
class Epochs:
    """All of a run's, in one patch."""

    plan: Plan
    site: Site
    stored: EpochStore
    inputs: Inputs
    job: Job
    faults: dict[str, str] = field(default_factory=dict)  # by epoch
    _unstored: dict[int, np.ndarray] = field(default_factory=dict)

    def keep_changes(self, number: int, record: np.ndarray) -> None:
        """They are stored with the others of their shard, or by `store_changes`."""
        self.job.require_work()
        if any(own // EPOCHS_PER_SHARD != number // EPOCHS_PER_SHARD for own in self._unstored):
            self.store_changes()
        self._unstored[number] = record

    def store_changes(self) -> None:
        if self._unstored and self.job.may_work():
            self.stored.write_changes(self.site.number, self._unstored)
        self._unstored.clear()

    def seen(self, number: int) -> Seen | None:
        """None if it has too little data here, or cannot be read."""
        epoch = self.plan.epochs[number]
        if not epoch.may_touch(self.site.layout, self.site.number):
            return None
        try:
            return self.inputs.of(epoch.files).reading(partial(self._seen, number))
        except JobInputError:
            raise
        except (InputError, ArithmeticError, ValueError) as error:
            self.faults[str(number)] = describe_error(error)
            return None

    def sums(self) -> np.ndarray:
        """The stored record, with all the epochs that it lacked."""
        record, total = self.stored.read("sums", self.site.number), len(self.plan.epochs)
        record = np.zeros((), self.stored.sums_dtype) if record is None else record
        if record["count"] == total:
            return record
        for number in range(int(record["count"]), total):
            record["levels"][number] = np.nan
            if (seen := self.seen(number)) is not None:
                sums = record["sums"][:, self.plan.epochs[number].band]
                record["levels"][number] = level = _level(seen, sums)
                sums += seen.is_in_mean * np.array([seen.weight * (seen.data + level), seen.weight])
            if not self.job.may_work():
                break
        record["count"], weights = total, record["sums"][1]
        if np.sum(weights > DEEPER * record["reference"][1]) > OUTGROWN * np.sum(weights > 0):
            record["in_reference"], record["reference"] = total, record["sums"]
        self.job.require_work()
        self.stored.write_sums(self.site.number, record)
        return record

    def mean(self, record: np.ndarray) -> CutPatch:
        """As `cut_patch` gives a map."""
        layers = np.zeros(self.plan.patch_shape, np.float32)
        for at, (total, weight) in enumerate(record["sums"].swapaxes(0, 1)):
            with np.errstate(divide="ignore", invalid="ignore"):
                layers[:, at] = self.layers(self.plan.bands[at], total / weight, 1 / weight)
        return CutPatch(layers if layers[1].any() else None, NO_SPIKES, 0.0)

    def layers(self, band: Band, data: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Those of a `Cut`, which has data where the variance is finite."""
        if not (valid := np.isfinite(variance)).any():
            return np.zeros((3, *data.shape), np.float32)
        data, variance = data - np.median(data[valid]), variance / np.median(variance[valid])
        layers = np.where(valid, np.array([data, valid, variance], np.float32), np.float32(0))
        band.match_psf(layers, self.site.plane, self.site.grid)
        return layers

    def filtered(self, image: np.ndarray, valid: np.ndarray, plain: Band, like: Band) -> np.ndarray:
        """A `plain` map, with the shape that sources have in a map of ρ / κ."""
        plane, grid = self.site.plane, self.site.grid
        eta = np.hypot(np.fft.fftfreq(grid.size)[:, None], np.fft.rfftfreq(grid.size))
        transfer = like.filter_on(plane, grid)
        assert transfer is not None
        blur = (like.beam.sigma**2 - plain.beam.sigma**2) / grid.pixel**2
        gain = transfer.round_part(eta) * np.exp(-2 * np.pi**2 * blur * eta**2)
        # The filter would ring at a step, so the map goes on smoothly beyond its data.
        nearest = ndimage.distance_transform_edt(
            ~valid, return_distances=False, return_indices=True
        )
        image = np.where(valid, image, ndimage.gaussian_filter(image[tuple(nearest)], 4))
        return np.fft.irfft2(np.fft.rfft2(image) * gain, image.shape)

    def width(self, band: Band) -> float:
        """The sigma of its beam, in pixels."""
        return max(band.given_sigma / self.site.grid.pixel, 1.0)

    def _seen(self, number: int) -> Seen | None:
        epoch, plane, grid = self.plan.epochs[number], self.site.plane, self.site.grid
        own, band = epoch.map, self.plan.bands[epoch.band]
        # The PSF is made even later, as that of the band.
        round_beam = GaussianBeam(own.beam.sigma, own.beam.narrowest)
        bare = replace(own, beam=round_beam, drifts=())
        if not len((pixels := bare.pixels_for(plane, grid)).place):
            return None
        layers, spikes, _ = bare.cut_out(pixels, plane, grid, self.plan.emission.sign < 0)
        data, valid = layers[0] * np.float64(epoch.scale), layers[1] > VALID_COVERAGE
        if not valid.any():
            return None
        if band.is_weighted and not own.is_weighted:
            data = self.filtered(data, valid, own, band)
        pattern = np.where(valid, layers[2] if len(layers) > 2 else 1.0, np.inf)
        if not (variance := _variance(data, pattern, self.width(own))) > 0:
            return None
        is_in_mean = band.is_weighted or not own.is_weighted
        return Seen(data * valid, 1 / (pattern * variance), layers[1], spikes, is_in_mean)


def at_beam_scale(
    data: np.ndarray, valid: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The map through a filter for points of this sigma, and where that has met only valid data."""
    fine, coarse = (ndimage.gaussian_filter(data, own * width, truncate=3) for own in (0.7, 1.4))
    return fine - coarse, ndimage.minimum_filter(valid, 2 * round(4.2 * width) + 1)


def _variance(data: np.ndarray, pattern: np.ndarray, width: float) -> float:
    """At the scale of a beam of this `width`, where the pattern is 1. A depth map has no unit."""
    filtered, inside = at_beam_scale(data, np.isfinite(pattern), width)
    if np.count_nonzero(inside) < FEWEST_PIXELS:
        return 0.0
    return float(np.median(filtered[inside] ** 2 / pattern[inside]))


def _level(seen: Seen, sums: np.ndarray) -> float:
    """What brings an epoch to the level of those before it, so that its edges make no steps."""
    if not (both := (seen.weight > 0) & (sums[1] > 0)).any():
        return 0.0
    weights = 1 / (1 / seen.weight[both] + 1 / sums[1][both])
    return float(np.average(sums[0][both] / sums[1][both] - seen.data[both], weights=weights))
