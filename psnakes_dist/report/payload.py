"""The pictures, the rows and their stamps, as the page's script reads them, within a size."""

from typing import NamedTuple

import numpy as np
from astropy.table import Table

from psnakes_dist.catalogue.flags import MEANINGS, Flag
from psnakes_dist.model.beams import FWHM_PER_SIGMA
from psnakes_dist.report.late_thumbnails import late_pictures
from psnakes_dist.report.mosaic import Mosaic, Thumbnails, mosaic_of
from psnakes_dist.report.packing import Json, packed
from psnakes_dist.sky.geometry.frames import ARCMIN, to_icrs
from psnakes_dist.store.folder import Record
from psnakes_dist.store.results import STAMP_SIDE, THUMBNAIL, Cells, stamp_dtype
from psnakes_dist.survey.reduce.reduction import Reduction

LARGEST_PAGE = 60_000_000  # bytes
FOR_THE_REST = 2_000_000  # of those: the charts, the words and the script
MOST_ROWS, MOST_POINTS = 200_000, 500_000
SMALLEST_STAMP, TRIED_ROWS = 9, 1000
EXACT = ("ra", "dec", "glon", "glat", "probability")  # the other numbers have seven figures
# Columns that the table shows: decimals if positive, and significant figures if negative.
SHOWN = {"name": 0, "snr": 1, "probability": 3}
PLACE = {"ra": 4, "dec": 4, "glon": 3, "glat": 3}
IF_KNOWN = {
    "variable_probability": 2,
    "spectral_index": 2,
    "dusty_probability": 2,
    "major": -3,
    "minor": -3,
    "angle": 1,
    "flux_p": -3,
    "pol_angle": 1,
}


class Payload(NamedTuple):
    """The page's data."""

    sky: Json
    rows: Json
    row_count: int  # the most probable, if not all fit
    cell_arcmin: float | None  # of the pictures, if that is larger than a patch's pixel
    late_patches: int  # whose pictures their tasks did not store


def payload_of(reduction: Reduction, table: Table, depth_unit: str, depth_scale: float) -> Payload:
    """`depth_scale` turns an amplitude into `depth_unit`."""
    store, cells = reduction.store, Cells.of(reduction.store.layout)
    thumbnails, stamps, late = _stored_pictures(reduction)
    pictures = _pictures(mosaic_of(store.layout, thumbnails, reduction.missing), depth_scale)
    del thumbnails  # which leaves their memory to the rows
    unit = store.manifest.unit_text
    facts = {
        "units": [unit, "", unit, depth_unit],
        "bands": list(store.manifest.frequencies.items()),
        "galactic": to_icrs("galactic").T.tolist(),
        "fwhm": FWHM_PER_SIGMA * store.manifest.beam_pixels * store.grid.pixel,
    }
    facts |= {"curves": _curves(reduction, table)} if reduction.curves else {}
    cell = cells.step * store.grid.pixel / ARCMIN if cells.step > 1 else None
    sky = Json(pictures | facts)
    rows, count = _rows_within(table, stamps, LARGEST_PAGE - FOR_THE_REST - len(sky))
    return Payload(sky, rows, count, cell, late)


def _stored_pictures(reduction: Reduction) -> tuple[Thumbnails, np.ndarray, int]:
    """The patches' thumbnails, the rows' stamps, and for how many patches those were made now."""
    store, kept = reduction.store, np.flatnonzero(reduction.kept())[:MOST_ROWS]
    patches = reduction.rows["patch"][kept]
    serials = reduction.odds.rows["serial"][kept].astype(int)
    order, coverage = np.argsort(patches, kind="stable"), reduction.coverage
    starts = np.searchsorted(patches[order], np.arange(len(coverage) + 1))
    stamps = np.zeros(len(kept), stamp_dtype(store.manifest.stamped_bands))
    thumbnails, late = Thumbnails(), 0
    has_data = (coverage["searched"] + coverage["unsearched"]).any(axis=1) | (np.diff(starts) > 0)
    rows_of = np.split(order, starts[1:-1])
    wanted = [int(serials[own].max(initial=-1)) + 1 for own in rows_of]
    for patch, (own, pictures) in enumerate(zip(rows_of, store.pictures(wanted), strict=True)):
        if not has_data[patch]:
            continue
        if pictures is None:
            pictures, late = late_pictures(reduction, patch), late + 1
        if pictures is not None:
            # Many small arrays fit in the memory that the search has freed, and one large does not.
            thumbnails[patch] = np.array(pictures.thumbnail, np.float32)
            stamps[own] = pictures.stamps[serials[own]]
    return thumbnails, stamps, late


def _curves(reduction: Reduction, table: Table) -> Record:
    """The light curves of as many rows as fit. Each point has its day, flux, error and band."""
    assert reduction.curves is not None
    points = reduction.curves.table(reduction.kept(), np.arange(len(table)))
    starts = np.searchsorted(points["name"], np.arange(len(table) + 1))
    starts = starts[starts <= MOST_POINTS]
    points, epochs = points[: starts[-1]], reduction.store.manifest.epochs
    dates = [*points["mjd"], *(own.mjd for own in epochs)]
    bands = np.array([own.band for own in epochs])[points["epoch"]]
    values = [points["mjd"] - min(dates), points["flux"], points["flux_err"], bands]
    return {
        "first": min(dates),
        "last": max(dates),
        "unit": str(points["flux"].unit or ""),
        "bands": [f"{ghz:g} GHz" for ghz in reduction.store.manifest.frequencies.values()],
        "starts": packed(starts.astype("<u4")),
        "points": packed(np.array(values, "<f4").T),
    }


def _pictures(mosaic: Mosaic, depth_scale: float) -> Record:
    layers = mosaic.layers
    layers[2] -= layers[0]  # the residual is the map in most places
    levels = np.array([stretch.levels() for stretch in mosaic.stretches])
    levels[THUMBNAIL.index("noise")] *= depth_scale
    return {
        "axes": mosaic.projection.axes.tolist(),
        "corner": mosaic.corner,
        "pixel": mosaic.pixel,
        "shape": layers.shape[1:],
        "isField": mosaic.is_field,
        "levels": levels.tolist(),
        "layers": packed(layers),
    }


def _rows_within(table: Table, stamps: np.ndarray, room: int) -> tuple[Json, int]:
    """Stamps are trimmed first, and then the least probable rows are left out."""
    count = len(stamps)
    side = STAMP_SIDE
    tried = slice(0, len(stamps), 1 + len(stamps) // TRIED_ROWS)
    if count * (stamps.itemsize + 8 * len(table.colnames)) * 4 / 3 > room:
        for side in range(STAMP_SIDE, SMALLEST_STAMP - 1, -2):
            if len(_rows(table[tried], stamps[tried], side)) * tried.step < 0.98 * room:
                break
    while len(text := _rows(table[:count], stamps[:count], side)) > room and count:
        count = int(0.98 * count * room / len(text))
        del text
    return text, count


def _rows(table: Table, stamps: np.ndarray, side: int) -> Json:
    shown, middle = _shown(table), slice((STAMP_SIDE - side) // 2, (STAMP_SIDE + side) // 2)
    columns = []
    for column in (column for column in table.itercols() if column.ndim == 1):
        entry: Record = {"name": column.name, "unit": str(column.unit or "")}
        entry["description"] = column.description or ""
        if column.dtype.kind in "US":
            entry["texts"] = np.ma.filled(column.value, "").tolist()
        else:
            entry["bytes"] = 8 if column.name in EXACT else 4
            values = np.ma.filled(column.value.astype(f"<f{entry['bytes']}"), np.nan)
            entry["numbers"] = packed(values)
        columns.append(entry)
    steps = np.column_stack([stamps[name] for name in ("pixel", "step", "snr_step")])
    # Layer by layer, since like bytes compress better together.
    images = stamps["images"][..., middle, middle].swapaxes(0, 1)
    pictures = {"side": side, "steps": packed(steps), "images": packed(images)}
    if "bands" in (stamps.dtype.names or ()):
        pictures["bands"] = packed(stamps["bands"][..., middle, middle])
        pictures["bandPixels"] = packed(stamps["band_pixels"])
    return Json(
        {
            "columns": columns,
            "shown": shown,
            "meanings": {flag.name: text for flag, text in MEANINGS.items()},
            "flags": {flag.name: flag.value for flag in Flag},
            "stamps": pictures,
        }
    )


def _shown(table: Table) -> dict[str, int]:
    level = "amplitude" if table["flux"].mask.all() else "flux"
    levels = {level: -4, f"{level}_err": -3}
    if "Y" in table.colnames:
        levels = {"radius": -3, "Y": -3, "Y_err": -2, "y0_fixed": -3, "y0_fixed_err": -2}
    known = {
        name: digits
        for name, digits in IF_KNOWN.items()
        if name in table.colnames and not np.ma.getmaskarray(table[name]).all()
    }
    return SHOWN | levels | PLACE | {"flags": 0} | known | {"group": 0}
