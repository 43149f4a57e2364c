"""The spectra of all the rows."""

from collections.abc import Iterator

import numpy as np
from astropy.table import Table

from psnakes_dist.report.charts.chart import Axis, Chart, Series

MOST_POINTS = 5000  # the most probable rows; more would hide one another
CLEAR = 1.0  # the error of an index that is counted
UNSURE = 0.2, 0.8  # between these, `dusty_probability` does not tell which a row is


def colours(table: Table, bands: dict[str, float]) -> Iterator[Chart]:
    """None unless the rows have spectra. `bands` are the frequencies of the labels."""
    if not len(table) or "dusty_probability" not in table.colnames:
        return

    def column(name: str) -> np.ndarray:
        return np.ma.filled(table[name].value, np.nan)

    index, dusty = column("spectral_index"), column("dusty_probability")

    def by_kind(x: np.ndarray, y: np.ndarray) -> list[Series]:
        kind, x, y = (own[:MOST_POINTS] for own in (np.digitize(dusty, UNSURE), x, y))
        return [
            Series("dots", x[kind == 1], y[kind == 1], "grey", "either"),
            Series("dots", x[kind == 0], y[kind == 0], "blue", "synchrotron"),
            Series("dots", x[kind == 2], y[kind == 2], "orange", "dusty"),
        ]

    # Faint rows' deboosted fluxes lean on the spectra that were learnt.
    ends = min(bands, key=bands.__getitem__), max(bands, key=bands.__getitem__)
    x, y = (Axis(f"mJy at {bands[own]:g} GHz", log=True) for own in ends)
    fluxes = (np.abs(column(f"flux_{own}_deboosted")) for own in ends)
    yield Chart("Deboosted fluxes", x, y, by_kind(*fluxes))
    power = Axis("flux ∝ frequency to this power")
    yield Chart("Spectral index", Axis("S/N", log=True), power, by_kind(column("snr"), index))
    if (clear := column("spectral_index_err") < CLEAR).any():
        edges = np.arange(-3, 6.1, 0.25)
        of_dust = np.histogram(index[clear], edges, weights=dusty[clear])[0]
        of_jets = np.histogram(index[clear], edges)[0] - of_dust
        yield Chart(
            f"Rows whose index has an error below {CLEAR:g}",
            Axis("spectral index"),
            Axis("rows", 0),
            [
                Series("steps", edges, of_jets, "blue", "synchrotron"),
                Series("steps", edges, of_dust, "orange", "dusty"),
            ],
        )
