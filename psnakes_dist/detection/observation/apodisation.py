"""A patch made ready for Fourier transforms, and the pixels that noise is measured on."""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from psnakes_dist.detection.observation import profiles
from psnakes_dist.detection.observation.inputs import Contamination, Patch
from psnakes_dist.kernels import fourier
from psnakes_dist.kernels.compiled import compiled
from psnakes_dist.kernels.statistics import summed
from psnakes_dist.model.backgrounds import Spectrum

RIM = 2  # pixels around a hole whose noise is not typical


@dataclass(frozen=True)
class ApodisedPatch:
    """The bands, with zeros in their holes and a taper on their edges. A hole in one is in all."""

    modes: np.ndarray  # (band, y, x)
    mean_square: float  # of the first band
    valid: np.ndarray
    holes: np.ndarray | None  # the others, if there are any
    taper: np.ndarray
    taper_width: int
    support: np.ndarray  # the taper, and 0 in the holes
    support_power: float
    usable: np.ndarray  # untapered, and clear of the holes
    usable_share: float
    blank: bool  # whether some band has one value all over the usable pixels
    noise: Spectrum | None  # these four as in `Patch`
    variance: np.ndarray | None
    contamination: Contamination
    spikes: np.ndarray | None
    _clear: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.support.shape

    @property
    def bands(self) -> int:
        return len(self.modes)

    @property
    def usable_area(self) -> float:
        return self.usable_share * self.usable.size

    def pixel(self, x: float, y: float) -> tuple[int, int]:
        """The row and the column nearest to a place."""
        rows, columns = self.support.shape
        return int(y + 0.5) % rows, int(x + 0.5) % columns

    def is_usable(self, x: float, y: float) -> bool:
        return bool(self.usable[self.pixel(x, y)])

    def support_around(self, x: float, y: float, sigma: float) -> float:
        """The share of a Gaussian window that falls on valid, untapered data."""
        (rows, columns), sigma = self.support.shape, sigma if sigma > 0.8 else 0.8
        clear = self.taper_width + profiles.SUPPORT * sigma
        if self.holes is None and clear < x < columns - 1 - clear and clear < y < rows - 1 - clear:
            return 1.0
        return profiles.correlate(self.support, profiles.ROUND_WINDOW, x, y, sigma)

    def clear_of_holes(self, distance: int) -> np.ndarray:
        """The usable pixels that lie this far from any hole, as long as that leaves enough."""
        if self.holes is not None and distance not in self._clear:
            self._clear[distance] = _clear(self.usable, self.holes, distance)
        return self._clear.get(distance, self.usable)


def apodise(patch: Patch) -> ApodisedPatch:
    """The patch with its edges tapered and its holes marked, ready to be transformed."""
    valid = np.asarray(patch.valid.all(axis=0))
    taper, usable = taper_of(valid.shape, patch.taper)
    support, holes = taper, None if valid.all() else ~valid
    if holes is not None:
        measured = patch.noise is None or patch.variance is not None
        support, usable = support * valid, _clear(usable & valid, holes, RIM * measured)
    # A given spectrum speaks for the mean too, unless a taper would spread it over other modes.
    keep_mean = (patch.noise is not None and patch.taper == 0) or not valid.any()
    images, squares = np.empty(patch.data.shape), []
    for band, image in zip(np.ascontiguousarray(patch.data), images, strict=True):
        level = 0.0 if keep_mean else _level(band, valid)
        squares.append(_tapered(band, valid, level, support, image))
    mean_square, support_power = squares[0], float(np.einsum("ij,ij", support, support))
    share = np.count_nonzero(usable) / usable.size
    return ApodisedPatch(
        modes=fourier.forward_all(images),
        mean_square=mean_square / valid.size,
        valid=valid,
        holes=holes,
        taper=taper,
        taper_width=patch.taper,
        support=support,
        support_power=support_power,
        usable=usable,
        usable_share=share,
        blank=not share or not all(_varies(band, usable) for band in patch.data),
        noise=patch.noise,
        variance=patch.variance,
        contamination=patch.contamination,
        spikes=patch.spikes,
    )


def _varies(image: np.ndarray, where: np.ndarray) -> bool:
    """A few of the rows nearly always tell."""
    samples = (image[::step][where[::step]] for step in (37, 1))
    return any(len(sample) and sample.min() < sample.max() for sample in samples)


def _level(image: np.ndarray, valid: np.ndarray) -> float:
    """The mean without very bright sources, whose share would stay behind in the taper's shape."""
    values = image.ravel() if valid.all() else image[valid]
    sample = np.sort(values[:: 1 + values.size // 1009]).tolist()
    low, high = sample[len(sample) // 20], sample[-1 - len(sample) // 20]
    return _clipped_sum(image, valid, low - 3 * (high - low), high + 3 * (high - low)) / values.size


@compiled
def _clipped_sum(image: np.ndarray, valid: np.ndarray, low: float, high: float) -> float:
    totals = np.zeros(image.shape[1])
    for y in range(len(image)):
        for x in range(len(totals)):
            clipped = min(max(image[y, x], low), high)
            totals[x] += clipped if valid[y, x] else 0.0
    return summed(totals)


@compiled
def _tapered(
    image: np.ndarray, valid: np.ndarray, level: float, support: np.ndarray, result: np.ndarray
) -> float:
    """Fill `result`, and return the sum of its squares."""
    totals = np.zeros(image.shape[1])
    for y in range(len(image)):
        for x in range(len(totals)):
            value = (image[y, x] - level) * support[y, x]
            result[y, x] = value = value if valid[y, x] else 0.0
            totals[x] += value * value
    return summed(totals)


def _clear(usable: np.ndarray, holes: np.ndarray, distance: int) -> np.ndarray:
    # Where holes are scattered all over, their rims are all that there is.
    while distance:
        clear = usable & ~grown(holes, distance)
        if np.count_nonzero(clear) >= np.count_nonzero(usable) / 2:
            return clear
        distance //= 2
    return usable


def grown(mask: np.ndarray, distance: int) -> np.ndarray:
    """The pixels within a square of this half-width from any in the mask."""
    mask = mask.copy()
    for view in (mask, mask.T):
        reached = 0
        while (step := min(reached + 1, distance - reached)) > 0:
            view[step:] |= view[:-step]
            view[:-step] |= view[step:]
            reached += step
    return mask


@lru_cache(maxsize=4)
def taper_of(shape: tuple[int, ...], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosine edges, and where they change nothing."""
    from_edge = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5 for size in shape)
    down, across = (np.sin(np.pi / 2 * np.minimum(d / max(width, 0.5), 1)) ** 2 for d in from_edge)
    return np.outer(down, across), np.outer(down, across) > 0.97
