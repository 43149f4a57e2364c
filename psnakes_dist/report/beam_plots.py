"""The stack of a run's bright sources, against the beam that was stated."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.report import drawing
from psnakes_dist.sky.frames import ARCMIN, directions_of
from psnakes_dist.store.store import Store
from psnakes_dist.survey.patches import VALID_COVERAGE
from psnakes_dist.survey.reduction import Reduction

MOST_STACKED, COLUMNS = 60, 3
RINGS, SHOWN = 14, 2 / 3  # of the stated profile's reach; the rest is background


class Stack(NamedTuple):
    radii: np.ndarray  # arcmin
    measured: np.ndarray  # these two are 1 at the centre
    stated: np.ndarray
    sources: int


def beam_stacks(reduction: Reduction) -> str | None:
    """A panel for each band that has a fitted beam."""
    checks = reduction.checks
    stacks = [
        (name, fit, stack)
        for band, (name, fit) in enumerate(zip(checks.map_names, checks.beam_fits, strict=False))
        if fit and (stack := stack_of(reduction.store, reduction.probes[band], band))
    ]
    if not stacks:
        return None
    rows = math.ceil(len(stacks) / COLUMNS)
    margins = {"bottom": 0.17 / rows, "top": 1 - 0.1 / rows, "hspace": 0.4}
    figure, panels = drawing.new_figure(12.4, 3.4 * rows, COLUMNS, rows, **margins)
    for panel, (name, fit, stack) in zip(panels, stacks, strict=False):
        drawing.label(panel, name[-44:], "arcmin from the centre", "brightness over the peak")
        panel.plot(stack.radii, stack.stated, color=drawing.ORANGE, label="stated beam")
        panel.plot(
            stack.radii,
            stack.measured,
            "o",
            ms=4,
            color=drawing.BLUE,
            label=f"{stack.sources} bright sources",
        )
        panel.bar(
            stack.radii,
            5 * (stack.measured - stack.stated),
            stack.radii[-1] / RINGS / 2,
            color="#c3c8d1",
            label="5 × the difference",
        )
        title = f"FWHM {fit.ratio:.3f} ± {fit.error:.3f} of that given"
        panel.legend(frameon=False, fontsize=9, loc="upper right", title=title, title_fontsize=9)
    for panel in panels[len(stacks) :]:
        panel.set_axis_off()
    return drawing.figure_url(figure)


def stack_of(store: Store, probes: np.ndarray, band: int) -> Stack | None:
    """In the band's stored patches, each source weighted by its brightness, and less its sky."""
    stated, grid = store.manifest.beams[band], store.grid
    reach, vectors = (
        stated["radii"][-1],
        directions_of(np.sort(probes, order="snr")[-MOST_STACKED:]),
    )
    owners, sums, count = store.layout.owner(vectors), np.zeros((4, RINGS)), 0
    for patch in np.unique(owners).tolist():
        if (layers := store.image("patches", patch)) is None:
            continue
        valid = layers[1, band] > VALID_COVERAGE
        places = map(grid.to_pixels, store.layout.plane(patch).project(vectors[owners == patch]))
        for x, y in zip(*places, strict=True):
            top, left = max(int(y - reach), 0), max(int(x - reach), 0)
            row, column = np.nonzero(valid[top : int(y + reach) + 1, left : int(x + reach) + 1])
            row, column = row + top, column + left
            radius = np.hypot(column - x, row - y)
            near = radius < reach
            model = np.interp(radius[near], stated["radii"], stated["profile"])
            offsets = np.c_[np.ones(len(model)), column[near] - x, row[near] - y]
            both = np.c_[layers[0, band][row[near], column[near]], model]
            outer = radius[near] > SHOWN * reach
            both -= offsets @ np.linalg.lstsq(offsets[outer], both[outer])[0]
            peak, ring = (
                both[:, 0] @ both[:, 1] / (both[:, 1] @ both[:, 1]),
                radius[near] / (SHOWN * reach) * RINGS,
            )
            for total, values in zip(
                sums,
                (
                    peak**2 * radius[near],
                    peak * both[:, 0],
                    peak**2 * both[:, 1],
                    peak**2 + 0 * model,
                ),
                strict=True,
            ):
                total += np.bincount(ring[~outer].astype(int), values[~outer], RINGS + 1)[:RINGS]
            count += 1
    if not count:
        return None
    radii, measured, model = (total[sums[3] > 0] / sums[3][sums[3] > 0] for total in sums[:3])
    return Stack(radii * grid.pixel / ARCMIN, measured * model[0] / measured[0], model, count)
