"""The sky that a run's maps cover, measured apart from its patches, and what became of it."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.plan.observation import Observation
from psnakes_dist.sky.band import Band
from psnakes_dist.sky.geometry.frames import square_degrees
from psnakes_dist.sky.maps.missing import has_values
from psnakes_dist.store import upgrade
from psnakes_dist.store.folder import Folder, Record
from psnakes_dist.store.inputs import Inputs
from psnakes_dist.store.store import Store
from psnakes_dist.survey.checks.verdict import Verdict, judged
from psnakes_dist.survey.patch.band_sets import as_bits, searchable

# Pixels that are read from each map, and those with values that are then placed on the sky.
READ, PLACED = 200_000, 20_000
UNSEEN_LOSS = 0.005  # a share of the area that the two measures cannot tell from none
LARGE_LOSS = 0.2  # and one that edges seldom explain


class Footprint(NamedTuple):
    """The area where any map has a value, in deg², by what keeps it from being searched."""

    usable: float
    masked: float  # or without weight
    unshared: float  # too few of the bands have data there
    off_sky: float  # the WCS gives these pixels no position


class Areas(NamedTuple):
    """In deg². A run has no footprint until its catalogue is written."""

    searched: float
    sparse: float
    missing: float
    footprint: Footprint | None

    @property
    def edges(self) -> float:
        """The usable area that no patch accounts for."""
        usable = self.footprint.usable if self.footprint else 0.0
        lost = usable - self.searched - self.sparse - self.missing
        return lost if lost > UNSEEN_LOSS * usable else 0.0

    @property
    def with_data(self) -> float:
        return self.searched + sum(self._losses().values())

    def cards(self) -> Record:
        areas = {"AREA": self.searched, "SPARSE": self.sparse, "MISSAREA": self.missing}
        if self.footprint:
            areas |= {
                "DATAAREA": self.with_data,
                "MASKAREA": self.footprint.masked,
                "BANDAREA": self.footprint.unshared,
                "EDGEAREA": self.edges,
            }
        return {key: to_figures(area) for key, area in areas.items()}

    def remark(self) -> str:
        if not (losses := self._losses()):
            return ""
        parts = "; ".join(f"{to_figures(area, 3):,g} {why}" for why, area in losses.items())
        total = to_figures(self.with_data, 5)
        return f"Of the {total:,g} deg2 with data, these were not searched: {parts}."

    def verdict(self) -> Verdict:
        subject, limit = "Usable area lost at edges and holes", f"at most {LARGE_LOSS:.0%}"
        if not self.footprint:
            return Verdict(subject, "not measured", limit, None)
        share = self.edges and self.edges / self.footprint.usable
        warning = (
            f"{share:.0%} of the usable area was not searched. That is to be expected only if the "
            "data are narrow strips, or full of holes. See the report's map of depth, and check "
            "the map's WCS."
        )
        return judged(subject, f"{share:.1%}", limit, share <= LARGE_LOSS, warning)

    def _losses(self) -> dict[str, float]:
        _, masked, unshared, off_sky = self.footprint or (0.0,) * 4
        losses = {
            "masked": masked,
            "covered by too few of the bands": unshared,
            "in pixels without a position on the sky": off_sky,
            "at edges and beside holes": self.edges,
            "with too little data nearby": self.sparse,
            "in patches without a result": self.missing,
        }
        return {why: area for why, area in losses.items() if area > 0}


def to_figures(value: float, figures: int = 9) -> float:
    """Rounded to so many significant figures."""
    return float(f"{value:.{figures}g}")


def measure_footprint(observation: Observation, needs_all_bands: bool) -> Footprint:
    """From a sample of the files' own pixels, so that a fault in the tiling cannot hide any."""
    areas, bands = np.zeros(len(Footprint._fields)), observation.bands
    for band in bands:
        index, vectors, area = _pixels_with_values(band)
        placed = np.isfinite(vectors).all(axis=-1)
        off_sky, vectors, area = area[~placed].sum(), vectors[placed], area[placed]
        present = np.array([_has_value(other, band, index[placed], vectors) for other in bands])
        kept = present & [other.is_kept(vectors) for other in bands]
        usable = kept.all(axis=0) if needs_all_bands else searchable(observation, as_bits(kept))
        enough = (
            present.all(axis=0) if needs_all_bands else searchable(observation, as_bits(present))
        )
        area = area / present.sum(axis=0)  # each band that has a place adds its share of it
        areas += [area[usable].sum(), area[enough & ~usable].sum(), area[~enough].sum(), off_sky]
    return Footprint(*(square_degrees(area) for area in areas.tolist()))


def _has_value(band: Band, of: Band, index: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """At the pixels `of` any band, which have this `index` and these directions."""
    if band.map.same_pixels(of.map):
        return has_values(band.map.column, index)
    return band.has_value(vectors)


def _pixels_with_values(band: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample of them, their directions, and the area that each stands for."""
    rng = np.random.default_rng(0)
    index, share = _thinned(band.size, READ, rng)
    index = index[has_values(band.map.column, index)]
    chosen, further = _thinned(len(index), PLACED, rng)
    if not len(chosen):
        return chosen, np.zeros((0, 3)), np.zeros(0)
    index = index[chosen]
    return index, band.map.directions_at(index), band.map.areas_at(index) * share * further


def _thinned(count: int, most: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """One number from each of `most` equal parts of a range, and the size of a part."""
    if count <= most:
        return np.arange(count), 1.0
    return ((np.arange(most) + rng.random(most)) * (count / most)).astype(np.int64), count / most


def store_footprint(observation: Observation, store: Store, inputs: Inputs) -> None:
    """Measure it, unless that has been done. Later cuts and reports read no map."""
    if not store.manifest.epochs and stored_footprint(store.folder) is None:
        needs_all_bands = upgrade.needs_all_bands(store.manifest.detector)
        footprint = inputs.reading(lambda: measure_footprint(observation, needs_all_bands))
        store.folder.write_record("footprint", footprint._asdict())


def stored_footprint(folder: Folder) -> Footprint | None:
    """None until the run has been merged."""
    record = folder.read_record("footprint")
    return None if record is None else Footprint(*(record[name] for name in Footprint._fields))
