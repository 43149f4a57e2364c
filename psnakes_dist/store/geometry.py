"""A run's patches on the sphere, as its store keeps them."""

import numpy as np

from psnakes_dist.plan.layout import Layout
from psnakes_dist.sky.geometry.grid_tiling import GridTiling
from psnakes_dist.sky.geometry.pixel_grid import PixelGrid
from psnakes_dist.sky.geometry.projection import Grid
from psnakes_dist.sky.geometry.systems import System
from psnakes_dist.sky.geometry.tiling import Tiling
from psnakes_dist.store.arrays import create_array, damaged, file_of, open_array, read_whole
from psnakes_dist.store.folder import Folder, Record

RINGS = ("edges", "counts", "centres")


def write_layout(folder: Folder, layout: Layout) -> None:
    """Store the patches' places, so that no later release need tile the sky alike."""
    tiling = layout.tiling
    record: Record = {
        "pixel_rad": layout.grid.pixel,
        "size": layout.grid.size,
        "border": layout.border,
    }
    arrays = {"tiles": layout.tiles, "axes": tiling.axes(layout.tiles)}
    if isinstance(tiling, Tiling):
        record |= {"projection": "ZEA", "span_rad": tiling.span, "to_icrs": tiling.to_icrs.tolist()}
        arrays |= {name: getattr(tiling, name) for name in RINGS}
    else:
        grid, system = tiling.grid, tiling.grid.system
        record |= {"projection": "image", "wcs": grid.cards, "shape": grid.shape}
        record |= {"to_icrs": system.to_icrs.tolist(), "e_terms": system.e_terms.tolist()}
        record |= {"low": tiling.low, "high": tiling.high, "counts": tiling.counts}
    folder.write_record("geometry", record)
    for name, data in arrays.items():
        axes = {f"{name}_{axis}": size for axis, size in enumerate(data.shape)}
        create_array(folder, f"geometry/{name}", axes, data.shape, data.dtype)[...] = data


def read_layout(folder: Folder) -> Layout:
    """The reverse of `write_layout`."""

    def array(name: str) -> np.ndarray:
        stored = open_array(folder, f"geometry/{name}")
        if (data := read_whole(stored, ...)) is None or not folder.exists(
            file_of(f"geometry/{name}", *[0] * data.ndim)
        ):
            raise damaged(folder, "geometry")
        return data

    if (record := folder.read_record("geometry")) is None:
        raise damaged(folder, "geometry")
    tiling: Tiling | GridTiling
    to_icrs = np.array(record["to_icrs"])
    if record["projection"] == "image":
        system = System(to_icrs, np.array(record["e_terms"]))
        grid = PixelGrid(record["wcs"], tuple(record["shape"]), system)
        tiling = GridTiling(grid, *(tuple(record[name]) for name in ("low", "high", "counts")))
    else:
        edges, counts, centres = map(array, RINGS)
        tiling = Tiling(to_icrs, edges, counts, centres, record["span_rad"])
    return Layout(
        Grid(record["size"], record["pixel_rad"]), record["border"], tiling, array("tiles")
    )
