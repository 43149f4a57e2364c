"""`psnakes match`: the counterparts that a catalogue's rows may have in another."""

import numpy as np
from astropy.table import Column, Table

from psnakes_dist.catalogue.columns import masked
from psnakes_dist.catalogue.counterparts import Counterparts, Places, counterparts
from psnakes_dist.catalogue.flags import Flag
from psnakes_dist.catalogue.other_columns import PREFIX, add_user_columns
from psnakes_dist.errors import InputError, Setting
from psnakes_dist.products.listed_sources import Listed
from psnakes_dist.sky.geometry.frames import ARCMIN, directions_of

WORTH_LISTING = 0.01  # the probability of a pair
MATCH_COLUMNS = {
    "match_ra": ("deg", "ICRS right ascension of the other catalogue's row"),
    "match_dec": ("deg", "Its declination"),
    "offset": ("arcmin", "Between the two"),
    "match_probability": ("", "That the two are one object"),
    "no_match_probability": ("", "That none of the other catalogue's rows is this object"),
}


def counterparts_of(
    sources: Listed, others: Listed, radius_arcmin: float | None, error_arcmin: float | None = None
) -> Counterparts:
    """`error_arcmin` is that of the others' positions along one axis, in place of their own."""
    ours, theirs = _places(sources, None), _places(others, error_arcmin)
    sizes = np.zeros(len(ours.errors)) if sources.rows is None else sources.rows["match_radius"]
    if not (radius_arcmin or theirs.errors.any() or np.all(sizes + ours.errors > 0)):
        raise InputError(
            "Neither table has errors for all its positions.",
            "Give {}, or {}.",
            Setting("error"),
            Setting("radius"),
        )
    return counterparts(ours, theirs, sizes * ARCMIN, radius_arcmin and radius_arcmin * ARCMIN)


def _places(sources: Listed, error_arcmin: float | None) -> Places:
    count = len(sources.table)
    errors = sources.column("position_err", "arcmin") if error_arcmin is None else error_arcmin
    # Only a run's `probability` is sure to mean that a row is real.
    real = None if sources.rows is None else sources.column("probability", "")
    return Places(
        directions_of(sources.table),
        np.fmax(np.broadcast_to(0.0 if errors is None else errors, count), 0) * ARCMIN,
        np.ones(count) if real is None else _not_noise(real, sources),
    )


def _not_noise(probability: np.ndarray, run: Listed) -> np.ndarray:
    """A knot of emission is in other catalogues too."""
    return np.where(run.table["flags"] & Flag.MAYBE_EMISSION, 1.0, probability)


def matches(
    sources: Listed, others: Listed, radius_arcmin: float | None, error_arcmin: float | None
) -> Table:
    """A row for each pair that is worth listing, and for each source that has none.

    They are in the sources' order, with each one's likeliest pair first.
    """
    found = counterparts_of(sources, others, radius_arcmin, error_arcmin)
    pairs = np.flatnonzero(found.probability > WORTH_LISTING)
    alone = np.setdiff1d(np.arange(len(sources.table)), found.ours[pairs])
    ours, pairs = np.r_[found.ours[pairs], alone], np.r_[pairs, np.full(len(alone), -1)]
    order = np.lexsort((-np.append(found.probability, 0)[pairs], ours))
    ours, pairs = ours[order], pairs[order]

    def of_pairs(values: np.ndarray, blank: object) -> np.ndarray:
        return np.append(values, np.array([blank], values.dtype))[pairs]

    table = sources.table[[own for own in ("name", "ra", "dec") if own in sources.table.colnames]]
    table, theirs = table[ours], _rows_or_blanks(others.table, of_pairs(found.theirs, -1))
    table["ra"].unit = table["dec"].unit = "deg"
    if "name" in theirs.colnames:
        names = np.ma.filled(theirs["name"].value, "")
        table["match"] = Column(names, description="The other catalogue's row")
    values = (
        *(np.ma.filled(theirs[name].value, np.nan) for name in ("ra", "dec")),
        of_pairs(found.offset / ARCMIN, np.nan),
        of_pairs(found.probability, np.nan),
        found.none[ours],
    )
    for (name, details), own in zip(MATCH_COLUMNS.items(), values, strict=True):
        table[name] = masked(own, *details)
    table["best"] = Column(
        of_pairs(found.best(), False), description="Likeliest for both, and likelier than none"
    )
    rest = [name for name in theirs.colnames if name not in ("name", "ra", "dec")]
    add_user_columns(table, Table({PREFIX + name: theirs[name] for name in rest}))
    table.meta = {
        "CREATOR": "psnakes-dist",
        "NMATCH": float(found.probability.sum()),
        "SCATTER": found.scatter / ARCMIN,
    }
    return table


def _rows_or_blanks(table: Table, rows: np.ndarray) -> Table:
    """Masked where the number of a row is −1."""
    blank = Table(table, masked=True, meta={})
    blank.add_row()
    for column in blank.itercols():
        column.mask[-1] = True
    return blank[rows]
