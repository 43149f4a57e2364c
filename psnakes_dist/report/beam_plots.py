"""The stack of a run's bright sources, against the stated beam and the learnt one."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.report import drawing
from psnakes_dist.sky.geometry.frames import ARCMIN
from psnakes_dist.sky.stated_beam import StatedBeam
from psnakes_dist.store.store import Store
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE
from psnakes_dist.survey.reduce.reduction import Reduction

COLUMNS = 3
RINGS, SHOWN = 14, 2 / 3  # of the stated profile's reach; the rest is background


class Stack(NamedTuple):
    radii: np.ndarray  # arcmin
    measured: np.ndarray  # these three are 1 at the centre
    stated: np.ndarray
    used: np.ndarray
    sources: int


def beam_stacks(reduction: Reduction) -> str | None:
    """A panel for each band that has a fitted beam."""
    checks = reduction.checks
    vectors = {
        band: np.array(own.directions) for band, own in enumerate(checks.shown) if own.directions
    }
    stacks = [
        (checks.map_names[band], checks.shown[band], stack)
        for band, stack in stacks_of(reduction.store, vectors).items()
    ]
    if not stacks:
        return None
    rows = math.ceil(len(stacks) / COLUMNS)
    margins = {"bottom": 0.17 / rows, "top": 1 - 0.1 / rows, "hspace": 0.4}
    figure, panels = drawing.new_figure(12.4, 3.4 * rows, COLUMNS, rows, **margins)
    for panel, (name, fit, stack) in zip(panels, stacks, strict=False):
        drawing.label(panel, name[-44:], "arcmin from the centre", "brightness over the peak")
        panel.plot(stack.radii, stack.stated, color=drawing.ORANGE, label="stated beam")
        if fit.change:
            panel.plot(stack.radii, stack.used, color=drawing.BLUE, label="learnt beam")
        panel.plot(
            stack.radii,
            stack.measured,
            "o",
            ms=4,
            color=drawing.BLUE,
            label=f"{stack.sources} bright sources",
        )
        differences = 5 * (stack.measured - stack.used)
        panel.vlines(
            stack.radii, 0, differences, "#c3c8d1", lw=7, label="5 × what is left", zorder=1
        )
        title = f"FWHM {fit.width:.3f} ± {fit.width_err:.3f} of that given"
        panel.legend(frameon=False, fontsize=9, loc="upper right", title=title, title_fontsize=9)
    for panel in panels[len(stacks) :]:
        panel.set_axis_off()
    return drawing.figure_url(figure)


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
