"""A patch made ready for Fourier transforms, and the pixels that noise is measured on."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from psnakes_dist.detection import fourier
from psnakes_dist.detection.inputs import Patch

RIM = 2  # pixels around a hole whose noise is not typical


@dataclass(frozen=True)
class Frame:
    """The bands, with zeros in their holes and a taper on their edges. A hole in one is in all."""

    modes: np.ndarray  # (band, y, x)
    mean_square: float  # of the first band
    holes: np.ndarray | None
    support: np.ndarray  # the taper, and 0 in the holes
    support_power: float
    usable: np.ndarray  # untapered, and clear of the holes
    usable_share: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.support.shape

    def clear_of_holes(self, distance: int) -> np.ndarray:
        """The usable pixels that lie this far from any hole, as long as that leaves enough."""
        return self.usable if self.holes is None else _clear(self.usable, self.holes, distance)


def frame_of(patch: Patch) -> Frame:
    valid = np.asarray(patch.valid.all(axis=0))
    support, usable = _taper(valid.shape, patch.taper)
    holes = None if valid.all() else ~valid
    if holes is not None:
        measured = patch.noise is None or patch.variance is not None
        support, usable = support * valid, _clear(usable & valid, holes, RIM * measured)
    # A given spectrum speaks for the mean too, unless a taper would spread it over other modes.
    keep_mean = (patch.noise is not None and patch.taper == 0) or not valid.any()
    images = []
    for band in patch.data:
        image = band.astype(float) if holes is None else np.where(valid, band, np.float64(0))
        image -= 0.0 if keep_mean else image.sum() / np.count_nonzero(valid)
        images.append(np.multiply(image, support, out=image))
    modes = np.array([fourier.forward(image) for image in images])
    mean_square, support_power = (float(np.einsum("ij,ij", a, a)) for a in (images[0], support))
    share = np.count_nonzero(usable) / usable.size
    return Frame(modes, mean_square / valid.size, holes, support, support_power, usable, share)


def _clear(usable: np.ndarray, holes: np.ndarray, distance: int) -> np.ndarray:
    from scipy.ndimage import maximum_filter

    # Where holes are scattered all over, their rims are all that there is.
    while distance:
        clear = usable & ~maximum_filter(holes, 2 * distance + 1)
        if clear.sum() >= usable.sum() / 2:
            return clear
        distance //= 2
    return usable


@lru_cache(maxsize=4)
def _taper(shape: tuple[int, ...], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosine edges, and where they change nothing."""
    from_edge = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5 for size in shape)
    down, across = (np.sin(np.pi / 2 * np.minimum(d / max(width, 0.5), 1)) ** 2 for d in from_edge)
    return np.outer(down, across), np.outer(down, across) > 0.97
