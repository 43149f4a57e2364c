"""What the searches of one patch cover of its core, and how deep they are."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.measure.findings import Findings
from psnakes_dist.detection.population.mixture import LEVELS
from psnakes_dist.plan.regions import Region, zone_of
from psnakes_dist.sky.geometry.frames import to_angles
from psnakes_dist.sky.geometry.projection import Grid
from psnakes_dist.store.results import COVERAGE, SAMPLE, SAMPLES
from psnakes_dist.survey.patch.band_sets import set_at
from psnakes_dist.survey.patch.cutting import LEAST_SUPPORT
from psnakes_dist.survey.patch.site import Site

SAMPLED = slice(2, None, 4)  # the pixels that areas are measured on


class Part(NamedTuple):
    """The places in a core that one search is for."""

    zone: int
    bands: int  # as bits


class CoreCoverage:
    """Gathers the coverage of a core, one search at a time."""

    def __init__(self, site: Site, regions: Sequence[Region], sets: np.ndarray, valid: np.ndarray):
        self.sets, self._sets = sets, sets[SAMPLED, SAMPLED]
        self._site, self._regions = site, regions
        (layout, index), plane, places = site, site.plane, _offsets(site.grid)
        vectors, self._stretch = plane.deproject(*places), plane.stretch(*places)
        counted = layout.holds(index, vectors) & valid[SAMPLED, SAMPLED]
        self._zones = np.where(counted, zone_of(regions, vectors), -1)
        total = max(self._stretch[counted].sum(), 1e-300)
        self._areas = self._stretch * _valid_area(site, valid) / total
        self._parts: list[tuple[int, np.ndarray]] = []
        self._samples = [np.zeros(0, SAMPLE)]

    def parts(self) -> set[Part]:
        """Those of the sampled pixels."""
        zones, sets = self._zones[self._zones >= 0], self._sets[self._zones >= 0]
        pairs = zones << 32 | sets
        changes = pairs[np.diff(pairs, prepend=-1) != 0].tolist()
        return {Part(*divmod(pair, 1 << 32)) for pair in changes}

    def owners_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The patch, the zone and the set of bands that each place in pixels belongs to."""
        vectors = self._site.directions_at(x, y)
        zones = zone_of(self._regions, vectors)
        return self._site.layout.owner(vectors), zones, set_at(self.sets, x, y)

    def parts_at(self, x: np.ndarray, y: np.ndarray) -> list[Part]:
        """The part of each of those places that lies in this core."""
        owners = zip(*(own.tolist() for own in self.owners_at(x, y)), strict=True) if len(x) else ()
        return [Part(zone, bands) for patch, zone, bands in owners if patch == self._site.number]

    def add(self, part: Part, findings: Findings | None) -> None:
        """Count what one search has covered."""
        zone, bands = part
        grid, here = self._site.grid, (self._zones == zone) & (self._sets == bands)
        coverage, area = np.zeros((), COVERAGE), self._areas[here].sum()
        coverage["searched" if findings else "unsearched"] = area
        self._parts.append((zone, coverage))
        if findings is None:
            return
        coverage["negatives"] = self.parts_at(*findings.negatives().T).count(part)
        coverage["artefacts"] = self.parts_at(*findings.artefacts().T).count(part)
        stretch, sampled = self._stretch[here], np.zeros((grid.size, grid.size), bool)
        pixel_area = grid.pixel**2 * (stretch.mean() if stretch.any() else 1.0)
        sampled[SAMPLED, SAMPLED] = here
        exposure = findings.exposure(sampled, area / pixel_area)
        coverage["counted"] = exposure.area.sum() * pixel_area
        coverage["rough"] = exposure.rough_area * pixel_area
        coverage["noise"], coverage["detectable"] = exposure.noise, exposure.detectable
        coverage["cirrus_beams"] = exposure.cirrus_beams
        # Each sample stands for the pixels around it.
        nearest = np.minimum(np.arange(grid.size) // SAMPLED.step, len(here) - 1)
        coverage["scatter"] = findings.scatter(here.take(nearest, 1).take(nearest, 0))
        if area > 0:
            self._add_samples(zone, bands, area, findings.conditions(sampled, SAMPLES))

    def coverage(self) -> np.ndarray:
        """Of each zone."""
        result = np.zeros(len(self._regions) + 1, COVERAGE)
        for zone in {zone for zone, _ in self._parts}:
            parts = np.array([part for own, part in self._parts if own == zone])
            for name in COVERAGE.names or ():
                result[name][zone] = parts[name].sum(axis=0)
            order = np.argsort(parts["noise"].ravel(), kind="stable")
            levels = order[_even_picks(np.repeat(parts["counted"], LEVELS)[order], LEVELS)]
            for name in ("noise", "detectable"):
                result[name][zone] = parts[name].ravel()[levels]
        return result

    def samples(self) -> np.ndarray:
        """SAMPLES places of equal area; of none, if nothing was searched."""
        if not len(every := np.concatenate(self._samples)):
            return np.zeros(SAMPLES, SAMPLE)
        chosen = every[_even_picks(every["area"], SAMPLES)]
        chosen["area"] = every["area"].sum() / SAMPLES
        return chosen

    def _add_samples(self, zone: int, bands: int, area: float, found: np.ndarray) -> None:
        rows = np.zeros(len(found), SAMPLE)
        vectors = self._site.directions_at(found["x"], found["y"])
        rows["ra"], rows["dec"] = np.degrees(to_angles(vectors))
        rows["area"], rows["zone"], rows["bands"] = area / len(rows), zone, bands
        rows["noise"] = np.where(found["support"] > LEAST_SUPPORT, found["noise"], np.inf)
        for name in ("foreground", "cirrus_weight", "loudness", "kind"):
            rows[name] = found[name]
        self._samples.append(rows)


def _even_picks(weights: np.ndarray, count: int) -> np.ndarray:
    """The entries at the middles of `count` parts of equal weight."""
    below = np.cumsum(weights if weights.any() else weights + 1)
    return np.searchsorted(below, (np.arange(count) + 0.5) / count * below[-1])


@lru_cache(maxsize=4)
def _offsets(grid: Grid) -> tuple[np.ndarray, ...]:
    offsets = grid.to_offsets(np.arange(grid.size)[SAMPLED])
    return np.meshgrid(offsets, offsets)


def _valid_area(site: Site, valid: np.ndarray) -> float:
    """Of the core. Every pixel of the rarer kind is counted, for a sample would miss by 5%."""
    (layout, index), grid, holed = site, site.grid, 2 * np.count_nonzero(valid) > valid.size
    if valid.all():
        return layout.core_area(index)
    y, x = map(grid.to_offsets, np.divmod(np.flatnonzero(valid != holed), grid.size))
    near = np.maximum(np.abs(x), np.abs(y)) < grid.half_width - (layout.border - 1) * grid.pixel
    plane, x, y = layout.plane(index), x[near], y[near]
    area = plane.stretch(x, y)[layout.holds(index, plane.deproject(x, y))].sum() * grid.pixel**2
    return float(max(layout.core_area(index) - area, 0.0) if holed else area)
