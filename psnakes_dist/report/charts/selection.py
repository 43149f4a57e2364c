"""What the run could have found: its depth, its completeness, and the counts that follow."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
from astropy.table import Table

from psnakes_dist.products.selection.completeness import Selection
from psnakes_dist.report.charts.chart import Axis, Chart, Colour, Series, level_line

OF_SIZES: tuple[Colour, ...] = ("blue", "green", "orange", "grey")


def selection(whole: Selection) -> Iterator[Chart]:
    """A run's selection function, for each population."""
    for found in filter(None, [whole, whole.dusty]):
        levels = found.completeness[found.quantity]
        label = f"true {found.quantity}" + f" ({levels.unit})" * bool(levels.unit)
        label += f" of {found.subject}" * bool(found.subject)
        axis = Axis(label, levels.min(), levels.max(), log=True)
        yield from (_area(found.depth), _completeness(found, axis))
        if found.counts is not None:
            yield from _counts(found.counts, found.quantity, label)
        elif None not in found.curves():
            yield _limits(found, axis)


def _area(table: Table) -> Chart:
    depth = table["depth"]
    label = depth.description + f" ({depth.unit})" * bool(depth.unit)
    x, y = np.r_[depth[0], depth, 2 * depth[-1]], np.r_[0, table["area"], table["area"][-1]]
    return Chart(
        "Area against depth",
        Axis(label, depth[0] / 1.6, depth[len(depth) * 9 // 10] * 2, log=True),
        Axis("deg² at least so deep", 0, 1.03 * table.meta["AREA"]),
        [Series("line", x, y)],
    )


def _completeness(found: Selection, axis: Axis) -> Chart:
    series = [level_line(found.completeness[found.quantity], 90)]
    for (size, curve), colour in zip(list(found.curves().items())[::5], cycle(OF_SIZES)):
        label = "" if size is None else f"radius {size:.3g}′"
        shares = 100 * curve["completeness"]
        series.append(Series("line", curve[found.quantity], shares, colour, label))
    return Chart("Completeness", axis, Axis("per cent", 0, 101), series)


def _limits(found: Selection, axis: Axis) -> Chart:
    sizes, curves = np.array(list(found.curves()), float), found.curves().values()

    def limits(share: float, colour: Colour) -> Series:
        levels = np.array([found.level(curve, share) for curve in curves], float)
        return Series("line", sizes, levels, colour, f"{share:.0%} complete")

    series = [limits(0.9, "orange"), limits(0.5, "blue")]
    return Chart("Limits against size", Axis("radius (arcmin)", log=True), axis, series)


def _counts(table: Table, quantity: str, label: str) -> Iterator[Chart]:
    """None if no bin has sources."""
    low, high = np.array(table[f"{quantity}_low"]), np.array(table[f"{quantity}_high"])
    decades = np.log10(high / low)
    counts, errors = (
        np.array(table[name]) * (high - low) / decades for name in ("counts", "counts_err")
    )
    if (seen := counts > errors / 3).any():
        levels, raw = np.array(table[quantity]), table["rows"] / table.meta["AREA"] / decades
        yield Chart(
            "Corrected counts",
            Axis(label, low[0], high[-1], log=True),
            Axis("per deg² and per decade", counts[seen].min() / 3, counts.max() * 3, log=True),
            [
                Series("points", levels, raw, "grey", "as measured"),
                Series("points", levels[seen], counts[seen], "blue", "corrected", errors[seen]),
            ],
        )
