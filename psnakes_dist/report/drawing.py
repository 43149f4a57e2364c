"""Figures as data URLs, in one style."""

import base64
import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from PIL import Image

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#8a8f98"
DPI = 110


def new_figure(
    width: float, height: float, columns: int = 1, rows: int = 1, **margins: float
) -> tuple[Figure, list[Axes]]:
    """A figure of this size in inches. The margins are fixed, since laying out draws it twice."""
    figure = Figure((width, height), DPI)
    figure.subplots_adjust(
        **({"left": 0.065, "right": 0.985, "bottom": 0.17, "top": 0.9, "wspace": 0.3} | margins)
    )
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, panels


def new_rows(count: int) -> tuple[Figure, list[Axes]]:
    """A figure as wide as the page, with rows of three panels."""
    margins = {"bottom": 0.17 / count, "top": 1 - 0.1 / count, "hspace": 0.4}
    return new_figure(12.4, 3.4 * count, 3, count, **margins)


def label(panel: Axes, title: str, x: str, y: str) -> None:
    """Give a panel its title and the names of its axes. A user's text in them stays text."""
    # A unit comes from a file's header, and must not be read as a formula.
    panel.set_title(title, fontsize=10.5, loc="left", y=1.0, parse_math=False)
    panel.set_xlabel(x, fontsize=9.5, parse_math=False)
    panel.set_ylabel(y, fontsize=9.5, parse_math=False)
    # Or the ticks are measured once more, to place it.
    panel.xaxis.set_label_coords(0.5, -0.27 / (panel.bbox.height / DPI))


def log_axis(axis: XAxis | YAxis, low: float, high: float) -> None:
    """A logarithmic axis with plain numbers: typesetting powers of ten is slow."""
    axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    decades = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    steps = [1, 2, 5] if high / low < 300 else [1]
    ticks = [tick for tick in np.outer(10**decades, steps).ravel() if low <= tick <= high]
    ticks = ticks[:: len(ticks) // 7 + 1]
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())


def figure_url(figure: Figure) -> str:
    """The figure as a data URL."""
    canvas, stream = FigureCanvasAgg(figure), io.BytesIO()
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(stream, format="png", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
