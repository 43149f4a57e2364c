"""The rows of a run or of any table, for a product that takes either."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table

from psnakes_dist.catalogue.filters import rows_where
from psnakes_dist.catalogue.other_columns import add_user_columns
from psnakes_dist.catalogue.reading.sources import read_sources
from psnakes_dist.errors import InputError, Note
from psnakes_dist.io.paths import as_path
from psnakes_dist.plan.products.other_map import Origin, OtherMap
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.inputs import has
from psnakes_dist.store.store import Store
from psnakes_dist.survey.reduce.reduction import reduce_run


class Listed(NamedTuple):
    """`table` has ICRS `ra` and `dec`. A run has its `store` too, and CANDIDATE `rows`."""

    table: Table
    notes: list[Note]
    place: str | None  # its file or its folder
    store: Store | None = None
    rows: np.ndarray | None = None

    def origin_for(self, other: OtherMap) -> Origin | None:
        if self.store is None:
            return None
        manifest, recipe = self.store.manifest, self.store.recipe
        same = [
            at
            for at, path in enumerate(recipe.map_paths)
            if has(other.path, manifest.inputs[str(path)])
        ]
        return Origin(recipe, manifest.learnt_beams or (), same)

    def column(self, name: str, unit: str) -> np.ndarray | None:
        """In a unit, which it is taken to have if it states none. Blanks are NaN."""
        column = self.table.columns.get(name)
        if column is None or column.ndim != 1 or column.dtype.kind not in "fiu":
            return None
        try:
            scale = u.Unit(column.unit or unit).to(unit)
        except ValueError:
            raise InputError(
                f"The unit of {name} is {column.unit}. Give it in {unit or 'none'}."
            ) from None
        return np.ma.filled(np.ma.asarray(column).astype(float), np.nan).view(np.ndarray) * scale


def listed(given: Any, where: str = "", columns: Mapping[str, str] | None = None) -> Listed:
    """The rows that pass a filter. `given` is a run folder, or all that `read_sources` takes."""
    place = str(given) if isinstance(given, str | PathLike) else None
    if place and as_path(place).is_dir():
        reduction = reduce_run(store := Store.open(Folder.at(place)))
        if reduction.missing:
            raise InputError(
                f"{place} lacks {len(reduction.missing):,} patches. Finish the run first."
            )
        kept = rows_where(table := reduction.catalogue(), where)
        return Listed(table[kept], [], place, store, reduction.rows[reduction.kept()][kept])
    read = read_sources(Path(place) if place else given, columns, others=True)
    if "ra" not in read.colnames:
        raise InputError("The table has no sky positions. Give ra and dec, or glon and glat.")
    table = read[[name for name in read.colnames if not name.startswith("input_")]]
    add_user_columns(table, read)
    return Listed(table[rows_where(table, where)], read.meta["notes"], place)
