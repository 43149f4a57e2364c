"""What the run could have found: its depth, its completeness, and the counts that follow."""

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes

from psnakes_dist.products.selection.completeness import Selection
from psnakes_dist.report import drawing


def selection(whole: Selection) -> str:
    """The figure of a run's selection function, with a row for each population."""
    rows = [whole, *filter(None, [whole.dusty])]
    figure, panels = drawing.new_rows(len(rows))
    for at, found in enumerate(rows):
        area, completeness, last = panels[3 * at : 3 * at + 3]
        levels = found.completeness[found.quantity]
        axis = f"true {found.quantity}" + f" ({levels.unit})" * bool(levels.unit)
        axis += f" of {found.subject}" * bool(found.subject)
        _area(area, found.depth)
        _completeness(completeness, found, axis)
        if found.counts is not None:
            _counts(last, found.counts, found.quantity, axis)
        elif None not in found.curves():
            _limits(last, found, axis)
        else:
            last.set_visible(False)
    return drawing.figure_url(figure)


def _area(panel: Axes, table: Table) -> None:
    depth = table["depth"]
    drawing.label(
        panel,
        "Area against depth",
        depth.description + f" ({depth.unit})" * bool(depth.unit),
        "deg² at least so deep",
    )
    panel.plot(np.r_[depth[0], depth], np.r_[0, table["area"]], color=drawing.BLUE)
    drawing.log_axis(panel.xaxis, depth[0] / 1.6, depth[len(depth) * 9 // 10] * 2)
    panel.set_ylim(0, 1.03 * table.meta["AREA"])


def _completeness(panel: Axes, found: Selection, axis: str) -> None:
    drawing.label(panel, "Completeness", axis, "per cent")
    curves = list(found.curves().items())[::5]
    for (size, curve), shade in zip(curves, np.linspace(0.85, 0.4, len(curves)), strict=True):
        label = None if size is None else f"radius {size:.3g}′"
        panel.plot(
            curve[found.quantity],
            100 * curve["completeness"],
            color=colormaps["Blues"](shade),
            label=label,
        )
    levels = found.completeness[found.quantity]
    drawing.log_axis(panel.xaxis, levels.min(), levels.max())
    panel.axhline(90, color=drawing.GREY, lw=0.8)
    if len(curves) > 1:
        panel.legend(frameon=False, fontsize=9, loc="lower right")


def _limits(panel: Axes, found: Selection, axis: str) -> None:
    drawing.label(panel, "Limits against size", "radius (arcmin)", axis)
    sizes, curves = np.array(list(found.curves()), float), found.curves().values()
    for share, colour in ((0.9, drawing.ORANGE), (0.5, drawing.BLUE)):
        limits = np.array([found.level(curve, share) for curve in curves], float)
        panel.plot(sizes, limits, "o-", ms=3, color=colour, label=f"{share:.0%} complete")
    levels = found.completeness[found.quantity]
    drawing.log_axis(panel.xaxis, sizes[0] / 1.2, sizes[-1] * 1.2)
    drawing.log_axis(panel.yaxis, levels.min(), levels.max())
    panel.legend(frameon=False, fontsize=9, loc="upper left")


def _counts(panel: Axes, table: Table, quantity: str, axis: str) -> None:
    drawing.label(panel, "Corrected counts", axis, "per deg² and per decade")
    low, high = np.array(table[f"{quantity}_low"]), np.array(table[f"{quantity}_high"])
    decades = np.log10(high / low)
    counts, errors = (
        np.array(table[name]) * (high - low) / decades for name in ("counts", "counts_err")
    )
    if not (seen := counts > errors / 3).any():
        panel.text(0.5, 0.5, "No sources", ha="center", transform=panel.transAxes)
        return
    levels, raw = np.array(table[quantity]), np.array(table["rows"]) / table.meta["AREA"] / decades
    panel.plot(levels[raw > 0], raw[raw > 0], "x", color=drawing.GREY, label="as measured")
    panel.errorbar(
        levels[seen],
        counts[seen],
        errors[seen],
        fmt="o",
        ms=4,
        color=drawing.BLUE,
        label="corrected",
    )
    drawing.log_axis(panel.xaxis, low[0], high[-1])
    drawing.log_axis(panel.yaxis, counts[seen].min() / 3, counts.max() * 5)
    panel.legend(frameon=False, fontsize=9, loc="upper right")
