"""The stack of a run's bright sources, against the stated beam and the learnt one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from psnakes_dist.report.charts.chart import Axis, Chart, Series
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.stated_beam import StatedBeam
from psnakes_dist.store.store import Store
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE
from psnakes_dist.survey.reduce.reduction import Reduction

RINGS, SHOWN = 14, 2 / 3  # of the stated profile's reach; the rest is background


class Stack(NamedTuple):
    radii: np.ndarray  # arcmin
    measured: np.ndarray  # these three are 1 at the centre
    stated: np.ndarray
    used: np.ndarray
    sources: int


def beam_stacks(reduction: Reduction) -> Iterator[Chart]:
    """One for each band whose bright sources have measured its beam."""
    checks = reduction.checks
    vectors = {
        band: np.array(own.directions) for band, own in enumerate(checks.shown) if own.directions
    }
    for band, stack in stacks_of(reduction.store, vectors).items():
        radii, left = stack.radii, 5 * (stack.measured - stack.used)
        series = [
            Series("bars", radii, left, "pale", "5 × what is left"),
            Series("line", radii, stack.stated, "orange", "stated beam"),
            Series("points", radii, stack.measured, "blue", f"{stack.sources} bright sources"),
        ]
        if checks.shown[band].change:
            series.insert(2, Series("line", radii, stack.used, "green", "learnt beam"))
        x, y = Axis("arcmin from the centre", 0), Axis("brightness over the peak")
        yield Chart(f"The stack of bright sources in {checks.map_names[band]}", x, y, series)


def stacks_of(store: Store, vectors: dict[int, np.ndarray]) -> dict[int, Stack]:
    """By band, from the stored patches. Each of those is read once."""
    layout, sums = store.layout, {band: list[np.ndarray]() for band in vectors}
    owners = {band: layout.owner(own) for band, own in vectors.items()}
    for patch in sorted({patch for own in owners.values() for patch in own.tolist()}):
        if (layers := store.image("patches", patch)) is None:
            continue
        for band, own in vectors.items():
            places = map(
                layout.grid.to_pixels, layout.plane(patch).project(own[owners[band] == patch])
            )
            for x, y in zip(*places, strict=True):
                sums[band].append(_ring_sums(layers[:, band], x, y, store.manifest.beams[band]))
    return {band: _stack(own, layout.grid.pixel) for band, own in sums.items() if own}


def _ring_sums(layers: np.ndarray, x: float, y: float, stated: StatedBeam) -> np.ndarray:
    """Of one source less its sky, weighted by its brightness: radius, data, both beams, weight."""
    reach = stated["radii"][-1]
    top, left = max(int(y - reach), 0), max(int(x - reach), 0)
    coverage = layers[1, top : int(y + reach) + 1, left : int(x + reach) + 1]
    row, column = np.add(np.nonzero(coverage > VALID_COVERAGE), [[top], [left]])
    near = np.hypot(column - x, row - y) < reach
    row, column = row[near], column[near]
    radius = np.hypot(column - x, row - y)
    profiles = stated["profile"], stated.get("learnt", stated["profile"])
    every = np.column_stack(
        [layers[0, row, column], *(np.interp(radius, stated["radii"], own) for own in profiles)]
    )
    offsets = np.column_stack([np.ones(len(row)), column - x, row - y])
    outer = radius > SHOWN * reach
    data, given, beam = (every - offsets @ np.linalg.lstsq(offsets[outer], every[outer])[0]).T
    peak, ring = data @ beam / (beam @ beam), (radius[~outer] / (SHOWN * reach) * RINGS).astype(int)
    terms = (
        peak**2 * radius,
        peak * data,
        peak**2 * given,
        peak**2 * beam,
        np.full(len(row), peak**2),
    )
    return np.array([np.bincount(ring, term[~outer], RINGS + 1)[:RINGS] for term in terms])


def _stack(ring_sums: list[np.ndarray], pixel: float) -> Stack:
    *sums, weights = np.sum(ring_sums, axis=0)
    radii, *curves = (total[weights > 0] / weights[weights > 0] for total in sums)
    measured, stated, used = (own / own[0] for own in curves)
    return Stack(radii * pixel / ARCMIN, measured, stated, used, len(ring_sums))
