"""Where the pixels of an image lie in a patch, from a few places in each square cell of them.

wcslib is asked at 5 × 5 places in a cell. A cubic in each axis through 4 × 4 of them gives all the
others, if it meets the remaining nine. Where it does not, as on the rim of the sky, wcslib is asked
at every pixel.
"""

from collections.abc import Callable

import numpy as np

from psnakes_dist.kernels.compiled import compiled, compiled_lean

TOLERANCE = 1e-4  # of a pixel's side
NODES = np.linspace(0, 1, 5)
_THROUGH = [0, 1, 3, 4]
# From the values at the nodes to the cubic's coefficients, and to its own values there.
_TO_CUBIC = np.linalg.inv(np.vander(NODES[_THROUGH], increasing=True)) @ np.eye(5)[_THROUGH]
_TO_FITTED = np.vander(NODES, 4, increasing=True) @ _TO_CUBIC
# The same along both axes, for a cell's values in one row.
_TO_CUBICS = np.kron(_TO_CUBIC, _TO_CUBIC).T.copy()
_TO_MISFIT = np.kron(_TO_FITTED, _TO_FITTED).T - np.eye(len(NODES) ** 2)

Locate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]  # column, row to x, y
Located = tuple[np.ndarray, ...]  # place in the image, x, y and area


def pixels_of_cells(
    locate: Locate,
    corners: np.ndarray,
    side: int,
    shape: tuple[int, int],
    half_width: float,
    typical_area: float,
) -> Located:
    """Those within a square, of the cells that begin at the (row, column) `corners`."""
    places = np.stack(locate(*_places(corners, NODES * (side - 1))), axis=1)
    places = places.reshape(-1, 2, len(NODES) ** 2)
    misfit = (
        np.abs(places.reshape(-1, len(NODES) ** 2) @ _TO_MISFIT)
        .reshape(-1, 2 * len(NODES) ** 2)
        .max(axis=1)
    )
    smooth = misfit < TOLERANCE * typical_area**0.5
    # Between the nodes, a cell reaches beyond them by far less than it is wide.
    low, high = places.min(axis=2), places.max(axis=2)
    within = (np.maximum(low, -high) - (high - low) / 8 <= half_width).all(axis=1)
    cubics = (places[smooth & within] @ _TO_CUBICS).reshape(-1, 2, 4, 4)
    room = len(cubics) * side**2
    found = (np.empty(room, np.int64), np.empty(room), np.empty(room), np.empty(room))
    count = _evaluate(cubics, corners[smooth & within], side, shape, half_width, *found)
    if smooth.all():
        return tuple(values[:count] for values in found)
    rest = _each_pixel(locate, corners[~smooth], side, shape, half_width, typical_area)
    return tuple(np.r_[values[:count], more] for values, more in zip(found, rest, strict=True))


def _places(corners: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, ...]:
    """The columns and the rows, as (cell, row, column)."""
    top, left = corners.T[..., None, None]
    return np.broadcast_arrays(left + offsets, top + offsets[:, None])


def _each_pixel(
    locate: Locate,
    corners: np.ndarray,
    side: int,
    shape: tuple[int, int],
    half_width: float,
    typical_area: float,
) -> Located:
    column, row = _places(corners, np.arange(side))
    x, y = locate(column, row)
    area = np.abs(_slope(x, 2) * _slope(y, 1) - _slope(x, 1) * _slope(y, 2))
    kept = (np.maximum(np.abs(x), np.abs(y)) <= half_width) & (row < shape[0]) & (column < shape[1])
    area = np.where(np.isfinite(area), area, typical_area)
    return (row * shape[1] + column)[kept], x[kept], y[kept], area[kept]


def _slope(values: np.ndarray, axis: int) -> np.ndarray:
    """From one side only where the other has no position, as beyond a pole."""
    before = np.diff(values, axis=axis, prepend=np.nan)
    after = np.diff(values, axis=axis, append=np.nan)
    return (np.fmin(before, after) + np.fmax(before, after)) / 2


@compiled
def _evaluate(
    cubics: np.ndarray,
    corners: np.ndarray,
    side: int,
    shape: tuple[int, int],
    half_width: float,
    places: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    areas: np.ndarray,
) -> int:
    """Fill the last four, and return the count. `cubics` is (cell, x or y, power down, across).

    Pixels come in the file's order, which is the quickest to read and to spread.
    """
    count, step, begin = 0, 1 / (side - 1), 0
    line = np.empty((4, 4))  # along a row: x and y, and then their slopes by the row
    while begin < len(cubics):
        top, end = corners[begin, 0], begin
        while end < len(cubics) and corners[end, 0] == top:
            end += 1
        for row in range(min(side, shape[0] - top)):
            for cell in range(begin, end):
                for axis in range(2):
                    for power in range(4):
                        terms = _terms(cubics[cell, axis, :, power])
                        line[axis, power], line[2 + axis, power] = _cubic(terms, row * step)
                left = corners[cell, 1]
                stop, first = count + min(side, shape[1] - left), (top + row) * shape[1] + left
                own = xs[count:stop], ys[count:stop], areas[count:stop]
                _along_row(line, step, *own)
                count += _keep_within(half_width, first, places[count:stop], *own)
        begin = end
    return count


@compiled_lean
def _keep_within(
    half_width: float,
    first: int,
    places: np.ndarray,
    xs: np.ndarray,
    ys: np.ndarray,
    areas: np.ndarray,
) -> int:
    """Number a run of pixels from `first`, move those within the square to the front, and count."""
    count = 0
    for at in range(len(xs)):
        places[at] = first + at
        count += (abs(xs[at]) <= half_width) & (abs(ys[at]) <= half_width)
    if 0 < count < len(xs):
        to = 0
        for at in range(len(xs)):
            if abs(xs[at]) <= half_width and abs(ys[at]) <= half_width:
                places[to], xs[to], ys[to], areas[to] = places[at], xs[at], ys[at], areas[at]
                to += 1
    return count


@compiled_lean
def _along_row(
    line: np.ndarray, step: float, xs: np.ndarray, ys: np.ndarray, areas: np.ndarray
) -> None:
    x, y, x_up, y_up = _terms(line[0]), _terms(line[1]), _terms(line[2]), _terms(line[3])
    for column in range(len(xs)):
        t = np.int32(column) * step
        xs[column], x_across = _cubic(x, t)
        ys[column], y_across = _cubic(y, t)
        areas[column] = abs(x_across * _cubic(y_up, t)[0] - _cubic(x_up, t)[0] * y_across) * step**2


@compiled_lean
def _terms(cubic: np.ndarray) -> tuple[float, float, float, float]:
    return cubic[0], cubic[1], cubic[2], cubic[3]


@compiled_lean
def _cubic(terms: tuple[float, float, float, float], t: float) -> tuple[float, float]:
    """a + bt + ct² + dt³, and its slope."""
    a, b, c, d = terms
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)
