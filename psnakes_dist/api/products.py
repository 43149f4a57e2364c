"""`measure`, `subtract`, `mask` and `match`: what is made from any table, with no run needed."""

from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from psnakes_dist.api.arguments import settings_of
from psnakes_dist.api.messages import warn
from psnakes_dist.api.runs import Run, arcmin, sources_of
from psnakes_dist.errors import InputError
from psnakes_dist.io.paths import as_path
from psnakes_dist.io.scratch import new_scratch, remove_scratch
from psnakes_dist.plan.compute import compute_of
from psnakes_dist.plan.products.holes import holes_of
from psnakes_dist.plan.products.other_map import OtherMap
from psnakes_dist.plan.request import Request
from psnakes_dist.products import masks, photometry, subtraction
from psnakes_dist.products.listed_sources import Listed, listed
from psnakes_dist.products.matches import matches
from psnakes_dist.products.output_files import check_map_file
from psnakes_dist.settings.config import Config
from psnakes_dist.settings.loading import load_config, names_settings
from psnakes_dist.survey.maps.writing import NewMap

if TYPE_CHECKING:
    from distributed import Client

Place = str | PathLike[str]


def measure(
    sky: Any,
    table: Any,
    *,
    columns: Mapping[str, str] | None = None,
    client: "Client | None" = None,
    **keys: Any,
) -> Table:
    """Forced photometry on any map, as `Run.measure` gives it. `meta` has the stack of the rows.

    Args:
        sky: One map or a list of bands, in any form that `find` takes; or settings, as for `run`.
        table, columns, client: As for `Run.measure`.
        keys: Of the maps, and any section of the settings, as in `find`.
    """
    positions, scratch = sources_of(table, columns), new_scratch()
    is_file = isinstance(sky, str | PathLike) and names_settings(Path(sky))
    try:
        if is_file or isinstance(sky, Mapping | Config):
            request = Request.of(load_config(sky, keys))
        else:
            request = Request.of(settings_of(sky, keys, scratch)(scratch))
        maps = photometry.Maps.of(request)
        for note in maps.plan.notes:
            warn(note)
        return photometry.measure(maps, positions, request.compute, client)
    finally:
        remove_scratch(scratch)


def subtract(
    catalogue: Any,
    sky: Any,
    *,
    where: str = "",
    index: float | None = None,
    columns: Mapping[str, str] | None = None,
    out: Place | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    **keys: Any,
) -> np.ndarray | Path:
    """A map, less the sources of a run or a table.

    Args:
        catalogue: A `Run` or its folder, which knows the beams and the bands of its own maps. Or a
            table with fluxes, in any form that `Run.measure` takes.
        sky: One map, in any form that `find` takes.
        where: Only the rows that meet every term, like "snr>5 not EXTENDED".
        index: The sources' spectral index, for a band in which they have no flux.
        columns: The table's names for columns that are not recognised, like {"flux": "S150"}.
        out: A FITS file to write. The map is then never in memory whole.
        overwrite: Replace that file.
        client: A `distributed.Client` to compute on. Its workers must see the map's file and `out`.
        keys: Of the map, as in `find`: `fwhm`, `beam`, `frequency`, `unit`, `frame` and others.

    Returns:
        The path `out`; or without one, the values in the map's own pixels and order.
    """

    def make(sources: Listed, other: OtherMap) -> NewMap:
        new, notes = subtraction.subtract(sources, other, index)
        for note in notes:
            warn(note)
        return new

    return _made(make, _listed(catalogue, where, columns), sky, keys, out, overwrite, client)


def mask(
    catalogue: Any,
    sky: Any,
    *,
    radius: Any,
    where: str = "",
    grow_from: Any = None,
    growth: float | None = None,
    apodise: Any = None,
    columns: Mapping[str, str] | None = None,
    out: Place | None = None,
    overwrite: bool = False,
    client: "Client | None" = None,
    **keys: Any,
) -> np.ndarray | Path:
    """A mask on a map's pixels: 0 around the sources, and 1 where data are kept.

    Args:
        radius: Of each hole, like "5 arcmin".
        grow_from: A flux, like "100 mJy". A brighter source's radius goes as its flux to the power
            `growth`, which is 1/3 by default.
        apodise: The width of a cosine edge around each hole.

    The other arguments, and the result, are as for `subtract`.
    """
    make = partial(masks.mask, holes=holes_of(radius, grow_from, growth, apodise))
    return _made(make, _listed(catalogue, where, columns), sky, keys, out, overwrite, client)


def match(
    catalogue: Any,
    other: Any,
    *,
    where: str = "",
    error: Any = None,
    radius: Any = None,
    columns: Mapping[str, str] | None = None,
) -> Table:
    """Each row's counterparts in another catalogue.

    Args:
        catalogue, other: Each a `Run` or its folder, or a table in any form that `Run.measure`
            takes. A column `position_err` is the error along one axis.
        where: Only the rows of `catalogue` that meet every term.
        error: Of the other's positions, like "2 arcsec", in place of any such column.
        radius: The largest offset. By default a row's size, or five errors.
        columns: The other's names for columns that are not recognised.

    Returns:
        A row for each pair, with `match_probability`, `no_match_probability` and the other's
        columns; and one for each source that has no pair. `best` marks the pairs to keep.
    """
    angles = arcmin("radius", radius, "5arcmin"), arcmin("error", error, "2arcsec")
    return matches(_listed(catalogue, where, None), _listed(other, "", columns), *angles)


def _listed(catalogue: Any, where: str, columns: Mapping[str, str] | None) -> Listed:
    sources = listed(catalogue.path if isinstance(catalogue, Run) else catalogue, where, columns)
    for note in sources.notes:
        warn(note)
    return sources


def _made(
    make: Callable[[Listed, OtherMap], NewMap],
    sources: Listed,
    sky: Any,
    keys: Mapping[str, Any],
    out: Place | None,
    overwrite: bool,
    client: "Client | None",
) -> np.ndarray | Path:
    from astropy.io import fits

    scratch = new_scratch()
    try:
        config = load_config(settings_of(sky, keys, scratch)(scratch))
        if len(config.maps) > 1:
            raise InputError("sky has several maps. Give one at a time.")
        other, path = OtherMap.of(config), as_path(out or scratch / "result.fits")
        check_map_file(path, overwrite, sources.place, *other.files)
        make(sources, other).write(path, compute_of(config.cluster), client)
        if out is not None:
            return path
        values = fits.getdata(path, memmap=False)
        return np.array(values["SIGNAL"] if values.dtype.names else values, np.float32)
    finally:
        remove_scratch(scratch)
