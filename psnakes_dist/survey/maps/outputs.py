"""The maps that a run writes: S/N, noise, residual and model."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from psnakes_dist.errors import RESUME, RunError
from psnakes_dist.plan.plan import Plan
from psnakes_dist.sky.maps.pieces import FileLike
from psnakes_dist.sky.painting import Painter
from psnakes_dist.store.folder import comes_to_show
from psnakes_dist.store.store import Store
from psnakes_dist.survey.maps.painters import band_painter
from psnakes_dist.survey.maps.values import cores_in, model_in

# The layers of the store's `maps`, and the order of their splines.
FILTERED = {"snr": 3, "noise": 1}


def output_pieces(plan: Plan) -> list[tuple[int, int]]:
    """The band and the piece of each task that writes them."""
    return [
        (at, piece)
        for at in range(len(plan.bands))
        for piece in range(max((own.pieces for own in _files(plan, at).values()), default=0))
    ]


class OutputMaps(NamedTuple):
    """What they need beside the plan and the store."""

    painters: dict[int, Painter]  # of the catalogue's rows, by band
    is_searched: np.ndarray  # of each patch

    @classmethod
    def of(cls, plan: Plan, rows: np.ndarray, is_searched: np.ndarray) -> "OutputMaps":
        painted = {at for kind, at in plan.map_names if kind not in FILTERED}
        return cls({at: band_painter(plan, rows, at, 1.0) for at in painted}, is_searched)

    def piece(self, plan: Plan, store: Store, at: int, piece: int) -> dict[str, bytes]:
        """The bytes of each of a band's files, by its name."""
        files = {kind: own for kind, own in _files(plan, at).items() if piece < own.pieces}
        ranges = [own.pixels_of(piece) for own in files.values()]  # headers may differ in length
        pixels = range(min(own.start for own in ranges), max(own.stop for own in ranges))
        values = {
            kind: np.full(len(pixels), np.nan, "f4" if kind in FILTERED else float)
            for kind in files.keys() - {"model"}
        }
        band, grid = plan.bands[at], plan.grid
        for core in cores_in(plan.layout, band, pixels) if set(files) != {"model"} else ():
            if "residual" in values:
                values["residual"][core.pixels.place] = core.values
            maps = self._filtered(store, core.patch) if values.keys() & FILTERED else ()
            places = grid.to_pixels(np.array([core.pixels.y, core.pixels.x]))
            for (kind, order), image in zip(FILTERED.items(), maps, strict=False):
                if kind in values:
                    values[kind][core.pixels.place] = map_coordinates(image, places, order=order)
        if at in self.painters:
            values["model"] = model_in(band, self.painters[at], pixels)
        if "residual" in values:
            values["residual"] -= values["model"]
        contents = {kind: own.content(piece, pixels, values[kind]) for kind, own in files.items()}
        return {name: own for kind, own in contents.items() for name in plan.map_names[kind, at]}

    def _filtered(self, store: Store, patch: int) -> Iterable[np.ndarray]:
        """Another machine may have stored them so lately that they do not show here yet."""
        if not self.is_searched[patch]:
            return ()
        read = partial(store.image, "maps", patch)
        if (maps := read()) is None and comes_to_show(lambda: read() is not None):
            maps = read()
        if maps is None:
            raise RunError(f"The S/N map of patch {patch} is missing or damaged. {RESUME}")
        return maps


def _files(plan: Plan, at: int) -> dict[str, FileLike]:
    """Of one band, by kind."""
    band, kinds = plan.bands[at], (kind for kind, own in plan.map_names if own == at)
    return {kind: FileLike.of(band.map, "" if kind == "snr" else band.unit.text) for kind in kinds}
