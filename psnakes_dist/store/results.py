"""What is kept of the search of one patch."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from psnakes_dist.detection.population.cirrus import USUAL_CIRRUS
from psnakes_dist.detection.population.mixture import LEVELS
from psnakes_dist.plan.layout import Layout

SAMPLES = 48  # of each patch

# What one zone of a patch's core covers. Areas are in steradians.
COVERAGE = np.dtype(
    [
        ("searched", float),
        ("unsearched", float),  # has data, but too little to estimate the noise from
        ("counted", float),  # the part of `searched` that sources are counted on
        ("noise", float, (LEVELS,)),  # amplitude errors, in equal parts of that
        ("detectable", float, (LEVELS,)),
        ("rough", float),  # the part of `searched` that is clearly not Gaussian
        ("cirrus_beams", float, USUAL_CIRRUS.shape),  # as in `Exposure`
        ("scatter", float, (3,)),  # a `Scatter`
        ("negatives", float),
        ("artefacts", float),
    ]
)
# A place in the searched sky, and the area that it stands for. The other fields are as in
# CANDIDATE. The noise is infinite where no source would be reported, and `loudness` is the factor
# of its square that may be emission. Where spectra are free, it is as the filter of one `kind` of
# source sees it.
SAMPLE = np.dtype(
    [
        (name, float)
        for name in (
            "ra",
            "dec",
            "area",
            "zone",
            "bands",
            "noise",
            "foreground",
            "cirrus_weight",
            "loudness",
            "kind",
        )
    ]
)
THUMBNAIL = ("map", "snr", "residual", "noise")
MOST_CELLS = 3_500_000  # in all the thumbnails of a run; it is part of the store's format
STAMP_SIDE, BLANK = 17, -128


@cache
def stamp_dtype(bands: int) -> np.dtype:
    """A candidate's model, residual and S/N, with north up and east to the left; and its `bands`.

    Pixels are in arcmin. The first two images are counts of `step`, in the map's unit, the third of
    `snr_step`, and each band's map is scaled to its own range.
    """
    fields: list[tuple[Any, ...]] = [(name, "<f4") for name in ("pixel", "step", "snr_step")]
    fields.append(("images", "i1", (3, STAMP_SIDE, STAMP_SIDE)))
    if bands:
        fields += [
            ("band_pixels", "<f4", (bands,)),
            ("bands", "i1", (bands, STAMP_SIDE, STAMP_SIDE)),
        ]
    return np.dtype(fields)


class PatchResult(NamedTuple):
    candidates: np.ndarray
    coverage: np.ndarray  # for each zone
    spikes: int  # in the core
    samples: np.ndarray  # SAMPLE rows
    maps: np.ndarray | None = None  # as `Findings.maps`; the store keeps the first two, if asked

    @classmethod
    def empty(cls, dtype: np.dtype, zones: int) -> "PatchResult":
        """Of a patch without data."""
        samples = np.zeros(SAMPLES, SAMPLE)
        return cls(np.zeros(0, dtype), np.zeros(zones, COVERAGE), 0, samples)


class Pictures(NamedTuple):
    """What the report shows of a patch."""

    thumbnail: np.ndarray  # (THUMBNAIL, y, x), on `Cells`
    stamps: np.ndarray  # of `stamp_dtype`, for each candidate


class Found(NamedTuple):
    """All that is stored of a patch. One without data has only a result."""

    result: PatchResult
    layers: np.ndarray | None = None  # (layer, band, y, x)
    pictures: Pictures | None = None
    curves: np.ndarray | None = None  # in a run of epochs: its light curves, as they are stored


class Cells(NamedTuple):
    """Squares of `step` pixels over a patch's core, from the pixel `first` on."""

    first: int
    step: int
    side: int  # the number of them along each axis

    @classmethod
    def of(cls, layout: Layout) -> "Cells":
        first = layout.border - 1
        core = layout.grid.size - 2 * first
        step = min(math.ceil(core * math.sqrt(len(layout) / MOST_CELLS)), core)
        return cls(first, step, math.ceil(core / step))

    @property
    def pixels(self) -> slice:
        return slice(self.first, self.first + self.step * self.side)

    def index_of(self, pixels: np.ndarray) -> np.ndarray:
        """With a fraction, which is 0 at a cell's centre."""
        return (pixels - self.first - (self.step - 1) / 2) / self.step
