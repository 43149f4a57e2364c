"""The mean of forced fluxes, for sources that are each below the noise."""

import numpy as np
from astropy.table import Table

from psnakes_dist.sky.geometry.frames import directions_of

STACK, ERROR, COUNT = "STACK", "STACKERR", "NSTACK"


def stack_cards(table: Table) -> dict[str, object]:
    """The mean by inverse variance and its error: of the main quantity, and of each band's flux.

    A place that is listed twice counts once.
    """
    main = "Y" if "Y" in table.colnames else "amplitude" if table["flux"].mask.all() else "flux"
    rows = table[np.unique(directions_of(table).round(9), axis=0, return_index=True)[1]]
    bands = [own[4:] for own in table.colnames if own[:5] == "flux_" and own[5].isdecimal()]
    names = {"": main} | {own: f"flux{own}" for own in bands if not own.endswith("_err")}
    cards: dict[str, object] = {COUNT: int(np.ma.count(rows[main].data)), "STACKED": main}
    for suffix, name in names.items():
        values, errors = (rows[own].data.compressed() for own in (name, f"{name}_err"))
        if len(values):
            mean, weight = np.average(values, weights=errors**-2, returned=True)
            cards |= {STACK + suffix.upper(): float(mean), ERROR + suffix.upper(): weight**-0.5}
    return cards


def stacks_in(table: Table) -> list[tuple[str, float, float]]:
    """The column, the mean and the error of each of those cards."""
    meta = table.meta
    suffixes = [key.removeprefix(ERROR) for key in meta if key.startswith(ERROR)]
    return [
        (f"flux{own.lower()}" if own else meta["STACKED"], meta[STACK + own], meta[ERROR + own])
        for own in suffixes
    ]
