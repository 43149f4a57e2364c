"""A finished run's rows and their odds, so that a later detector can cut it as it stands."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from psnakes_dist.detection.population.mixture import Population
from psnakes_dist.errors import InputError
from psnakes_dist.store.arrays import (
    as_matrix,
    as_records,
    create_array,
    fields_of,
    open_array,
    read_whole,
    width,
)
from psnakes_dist.store.folder import Folder, Record

# One row of the catalogue, at any cut. `serial` is its number among the candidates of its `patch`.
# `mean_flux` is deboosted, rows with the same `group` are close together, and `flags` are those
# that the whole run has added.
ODDS = np.dtype(
    [(name, float) for name in ("patch", "serial", "ln_odds", "mean_flux", "group", "flags")]
)
ROWS_PER_CHUNK = 1 << 18


class Odds(NamedTuple):
    """What the merge makes of all the patches' candidates."""

    rows: np.ndarray  # ODDS, best first
    populations: list[Population]  # by zone
    cirrus: float  # the expected number of counted peaks that are cirrus
    checksum: int  # of the candidates that all this was made from


def write_odds(folder: Folder, odds: Odds) -> None:
    """Store them, unless they are there already."""
    if read_odds(folder, odds.checksum) is None:
        create_array(
            folder,
            "odds",
            {"row": len(odds.rows), "field": width(ODDS)},
            (min(max(len(odds.rows), 1), ROWS_PER_CHUNK), width(ODDS)),
            float,
            fields=fields_of(ODDS),
            populations=list(map(asdict, odds.populations)),
            cirrus=odds.cirrus,
            checksum=odds.checksum,
        )[...] = as_matrix(odds.rows)


def stored_population(record: Record) -> Population:
    """The reverse of `asdict`, once that has been through JSON."""
    lists: Record = {name: tuple(record[name]) for name in ("cirrus", "spectra", "cirrus_spectra")}
    return Population(**record | lists)


def read_odds(folder: Folder, checksum: int) -> Odds | None:
    """None unless they are whole, and were made from the candidates that have this `checksum`."""
    odds = stored_odds(folder)
    return odds if odds and odds.checksum == checksum else None


def stored_odds(folder: Folder) -> Odds | None:
    """Whichever are there; None unless they are whole."""
    try:
        array = open_array(folder, "odds")
    except InputError:
        return None
    facts: dict[str, Any] = dict(array.attrs)
    rows = read_whole(array, ...) if "checksum" in facts else None
    if rows is None or np.isnan(rows[:, 0]).any():
        return None
    populations = list(map(stored_population, facts["populations"]))
    return Odds(as_records(rows, ODDS), populations, facts["cirrus"], facts["checksum"])
