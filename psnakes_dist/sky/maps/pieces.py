"""Going through all of a map's pixels, and writing another like it, a piece at a time."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from psnakes_dist.io.fits_file import header_text
from psnakes_dist.sky.maps.pixels import SkyMap

CHUNK = 1 << 20  # pixels, whose directions and their tree take some 100 MB
Values = Iterable[tuple[np.ndarray, np.ndarray]]  # places in a file, and what goes there


class Piece(NamedTuple):
    """Pixels that lie on the sky."""

    place: np.ndarray  # in the file
    directions: np.ndarray
    area: np.ndarray


def _chunks(count: int) -> Iterator[np.ndarray]:
    return (np.arange(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK))


def pieces_of(sky_map: SkyMap) -> Iterator[Piece]:
    """In the file's order."""
    for index in _chunks(len(sky_map.column)):
        directions, area = sky_map.pixels_at(index)
        on_sky = np.isfinite(directions[:, 0])
        yield Piece(index[on_sky], directions[on_sky], area[on_sky])


def within_reach(
    centres: KDTree, reach: np.ndarray, points: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Each centre that has any of the points within its own reach, with the numbers of those."""
    if not (len(points) and centres.n):
        return
    middle = points.mean(axis=0)
    extent = np.linalg.norm(points - middle, axis=1).max() + reach.max()
    if not len(near := np.array(centres.query_ball_point(middle, extent, return_sorted=True), int)):
        return
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    distance = tree.query(centres.data[near], distance_upper_bound=1.001 * reach.max())[0]
    for centre in near[distance <= reach[near]].tolist():
        yield centre, np.array(tree.query_ball_point(centres.data[centre], reach[centre]), int)


def write_map(like: SkyMap, path: Path, unit: str, values: Values) -> None:
    """A map with another's pixels. Those that get no value are NaN."""
    target = like.create_like(path, header_text(re.sub("[µμ]", "u", unit)))
    for index in _chunks(len(target)):
        target.write(index, np.full(len(index), np.nan))
    for index, own in values:
        target.write(index, own)
