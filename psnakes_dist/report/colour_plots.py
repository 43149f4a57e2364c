"""The spectra of all the rows."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from psnakes_dist.report import drawing

COLOURS = LinearSegmentedColormap.from_list("", [drawing.BLUE, drawing.GREY, drawing.ORANGE])
MOST_POINTS, CLEAR = (
    20_000,
    1.0,
)  # the most probable rows; and the error of an index that is counted


def colours(table: Table, bands: dict[str, float]) -> str:
    """`bands` are the frequencies of the labels."""
    figure, (fluxes, against_snr, counts) = drawing.new_rows(1)
    index, error, dusty, snr = (
        np.ma.filled(table[name].value[:MOST_POINTS], np.nan)
        for name in ("spectral_index", "spectral_index_err", "dusty_probability", "snr")
    )
    dots = {"c": dusty, "cmap": COLOURS, "vmin": 0, "vmax": 1, "s": 7, "linewidths": 0}
    _fluxes(fluxes, table[:MOST_POINTS], sorted(bands, key=bands.__getitem__), bands, dots)
    drawing.label(against_snr, "Spectral index", "S/N", "flux ∝ frequency to this power")
    against_snr.scatter(snr, index, **dots)  # type: ignore[arg-type]
    drawing.log_axis(against_snr.xaxis, 3, max(snr.max() * 1.2, 10))
    drawing.label(
        counts, f"Rows whose index has an error below {CLEAR:g}", "spectral index", "rows"
    )
    clear = error < CLEAR
    for name, weights, colour in (
        ("synchrotron", 1 - dusty, drawing.BLUE),
        ("dusty", dusty, drawing.ORANGE),
    ):
        heights, edges = np.histogram(
            index[clear], np.arange(-3, 6.1, 0.25), weights=weights[clear]
        )
        counts.stairs(heights, edges, fill=True, alpha=0.7, color=colour, label=name)
    counts.legend(frameon=False, fontsize=9)
    return drawing.figure_url(figure)


def _fluxes(
    panel: Axes, table: Table, labels: list[str], bands: dict[str, float], dots: dict[str, object]
) -> None:
    """In the lowest band and the highest. Faint rows' lean on the spectra that were learnt."""
    ends = labels[0], labels[-1]
    drawing.label(panel, "Deboosted fluxes", *(f"mJy at {bands[own]:g} GHz" for own in ends))
    x, y = (np.abs(np.ma.filled(table[f"flux_{own}_deboosted"].value, np.nan)) for own in ends)
    panel.scatter(x, y, **dots)  # type: ignore[arg-type]
    for axis, values in ((panel.xaxis, x[x > 0]), (panel.yaxis, y[y > 0])):
        if len(values):
            drawing.log_axis(axis, np.quantile(values, 0.01) / 2, 1.5 * values.max())
