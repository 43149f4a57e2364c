"""The searched area as a Multi-Order Coverage map: the patches' cores, less their holes."""

import io
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import hpgeom
import numpy as np

from psnakes_dist.plan.layout import Layout
from psnakes_dist.plan.observation import Observation
from psnakes_dist.sky.geometry.frames import to_angles
from psnakes_dist.store.store import Store
from psnakes_dist.survey.patch.band_sets import band_sets
from psnakes_dist.survey.patch.cutting import VALID_COVERAGE
from psnakes_dist.survey.patch.site import Site

if TYPE_CHECKING:
    from mocpy import MOC

DEEPEST = 29  # order of HEALPix
SIDE = math.sqrt(math.pi / 3)  # radians, of a cell of order 0
# Of cells at one order: whether the centre of each is inside, and whether the rest may differ.
Probe = Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
Cells = list[tuple[int, np.ndarray]]  # orders, and the NESTED numbers at each


def holes_in(site: Site, observation: Observation, area: float, layers: np.ndarray) -> Cells:
    """Of a patch that has these `layers`, and has searched this `area` of its core."""
    if not _has_holes(site.layout, site.number, area):
        return []
    valid = band_sets(observation, site.grid, layers[1] > VALID_COVERAGE)[1]
    start = _around(site.layout, [site.number])
    return _refined(_in_holes(site, ~valid), *start, _order_for(site.grid.pixel))


def moc_file(
    store: Store, observation: Observation, searched: np.ndarray, known: Mapping[int, Cells]
) -> bytes:
    """The bytes of a FITS file. Its finest cells are no wider than a patch's pixel.

    Args:
        searched: The area that each patch has searched, in steradians.
        known: The `holes_in` some patches, which then need not be read.
    """
    layout, patches = store.layout, np.flatnonzero(searched).tolist()
    finest, holes = _order_for(layout.grid.pixel), Cells()
    is_searched = np.append(searched > 0, False)  # the last is for what no patch owns

    def in_cores(order: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside = is_searched[layout.owner(_centres(order, cells))]
        corners = hpgeom.angle_to_vector(*map(np.ravel, hpgeom.boundaries(1 << order, cells)))
        corners = is_searched[layout.owner(corners)].reshape(len(cells), -1)
        return inside, (corners != inside[:, None]).any(axis=1)

    for patch in patches:
        if patch in known:
            holes += known[patch]
        elif _has_holes(layout, patch, searched[patch]):
            if (layers := store.image("patches", patch)) is None:
                is_searched[patch] = False
            else:
                holes += holes_in(Site(layout, patch), observation, searched[patch], layers)
    cores = _refined(in_cores, *_around(layout, patches), finest)
    stream = io.BytesIO()
    (_joined(cores, finest) - _joined(holes, finest)).serialize("fits").writeto(stream)
    return stream.getvalue()


def _has_holes(layout: Layout, patch: int, area: float) -> bool:
    return 0 < area < (1 - 1e-6) * layout.core_area(patch)


def _order_for(side: float) -> int:
    """The first whose cells are no wider."""
    return min(max(math.ceil(math.log2(SIDE / side)), 0), DEEPEST)


def _centres(order: int, cells: np.ndarray) -> np.ndarray:
    return np.stack(hpgeom.pixel_to_vector(1 << order, cells), axis=-1)


def _around(layout: Layout, patches: list[int]) -> tuple[int, np.ndarray]:
    """An order at which several cells span a core, and all of those that touch these patches'."""
    order = _order_for(math.sqrt(min(map(layout.core_area, patches), default=1.0)) / 4)
    cells = [np.zeros(0, np.int64)]
    for patch in patches:
        lon, lat = np.degrees(to_angles(layout.plane(patch).axes[2]))
        reach = min(1.1 * math.degrees(layout.tiling.reach(layout.tiles[patch])), 180.0)
        cells.append(hpgeom.query_circle(1 << order, lon, lat, reach, inclusive=True, fact=1))
    return order, np.unique(np.concatenate(cells))


def _refined(probe: Probe, order: int, cells: np.ndarray, finest: int) -> Cells:
    """Those that are inside. A cell on an edge is split in four, and at last goes by its centre."""
    found = Cells()
    while len(cells):
        inside, mixed = probe(order, cells)
        mixed &= order < finest
        found.append((order, cells[inside & ~mixed]))
        order, cells = order + 1, (4 * cells[mixed, None] + np.arange(4)).ravel()
    return found


def _in_holes(site: Site, holes: np.ndarray) -> Probe:
    """Of one patch's core. A cell is even if all the pixels of a square around it are alike."""
    grid, totals = site.grid, np.pad(holes.cumsum(0, np.int32).cumsum(1, np.int32), (1, 0))

    def probe(order: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centres = _centres(order, cells)
        x, y = (
            np.rint(np.nan_to_num(grid.to_pixels(own)).clip(0, grid.size - 1)).astype(int)
            for own in site.plane.project(centres)
        )
        half = math.ceil(hpgeom.max_pixel_radius(1 << order, degrees=False) / grid.pixel)
        (left, right), (low, high) = (
            np.clip([own - half, own + half + 1], 0, grid.size) for own in (x, y)
        )
        count = totals[high, right] - totals[low, right] - totals[high, left] + totals[low, left]
        is_full = count == (right - left) * (high - low)
        # Beyond the patch its pixels say nothing, so only a cell within it can be taken whole.
        is_within = (np.minimum(left, low) > 0) & (np.maximum(right, high) < grid.size)
        is_near = np.minimum(np.minimum(right, high), grid.size - np.maximum(left, low))
        is_near = is_near >= site.layout.border
        return holes[y, x] & is_near, (count > 0) & is_near & ~(is_full & is_within)

    return probe


def _joined(found: Cells, finest: int) -> "MOC":
    from mocpy import MOC

    if not any(len(cells) for _, cells in found):
        return MOC.new_empty(finest)
    orders = np.concatenate([np.full(len(cells), order) for order, cells in found])
    return MOC.from_healpix_cells(np.concatenate([own for _, own in found]), orders, finest)
