"""The 2-D search: Powell snakes that climb the prefiltered map from a jittered grid."""

from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.observation.interpolation import cubic_at
from psnakes_dist.detection.search.brent import Jumps
from psnakes_dist.detection.search.objective import cost_of
from psnakes_dist.detection.search.powell import minimise
from psnakes_dist.kernels.compiled import compiled

TOLERANCE = 0.05  # in steps; the 4-D fit does the rest


class Landscape(NamedTuple):
    """A map to climb."""

    height: np.ndarray


@cost_of(Landscape)
def _depth(problem: Landscape, point: np.ndarray) -> float:
    """Minus the bicubic interpolation of the map, rising steadily outside it."""
    rows, columns = problem.height.shape
    x, y = min(max(point[0], 0.0), columns - 1.0), min(max(point[1], 0.0), rows - 1.0)
    return abs(point[0] - x) + abs(point[1] - y) - cubic_at(problem.height, x, y)


def find_peaks(
    height: np.ndarray,
    tails: np.ndarray,
    peak_width: float,
    jump_length: float,
) -> np.ndarray:
    """The distinct peaks above zero that snakes reach from `tails`: (x, y, height), highest first.

    Lengths are in pixels, and a `jump_length` of zero turns the jumps off.
    """
    step = peak_width / 2
    # The paper's f_s is the range of the map at the tails, most of which lie on plain noise.
    heights = height[::4, ::4]
    jumps = Jumps(jump_length / step, float(np.ptp(heights)) or 1.0, np.zeros(1, np.uint64))
    heads = _climb(Landscape(height), tails, step, jumps)
    heads = heads[heads[:, 2] > 0]
    heads = heads[np.argsort(-heads[:, 2], kind="stable")]
    return heads[_first_at_each_place(heads, step)]


def jittered_tails(
    height: np.ndarray, spacing: float, rng: np.random.Generator, level: float = 0.0
) -> np.ndarray:
    """One random point in the middle half of each grid cell that rises above `level`.

    A cell that is lower than that everywhere holds no peak worth a snake.
    """
    cells = _cell_tops(height, spacing, level)[:, :2]
    # Drawn for every cell, so that one more cell above the level does not change the others.
    jitter = rng.uniform(0.25, 0.75, (*(int(size / spacing) + 1 for size in height.shape[::-1]), 2))
    return (cells + jitter[tuple(cells.astype(int).T)]) * spacing - 0.5


def highest_tails(height: np.ndarray, spacing: float) -> np.ndarray:
    """The highest pixel of each grid cell that rises above zero."""
    return np.ascontiguousarray(_cell_tops(height, spacing, 0.0)[:, 2:])


@compiled
def summits(height: np.ndarray) -> np.ndarray:
    """(x, y) of the pixels above zero that no neighbour passes."""
    (rows, columns), count = height.shape, 0
    found = np.empty((height.size, 2))
    for y in range(rows):
        for x in range(columns):
            if height[y, x] > 0:
                passed = False
                for j in range(max(y - 1, 0), min(y + 2, rows)):
                    for i in range(max(x - 1, 0), min(x + 2, columns)):
                        passed |= height[j, i] > height[y, x]
                found[count, 0], found[count, 1] = x, y
                count += not passed
    return found[:count]


@compiled
def _cell_tops(height: np.ndarray, spacing: float, level: float) -> np.ndarray:
    """(cell column, cell row, x, y) of the highest pixel of each cell, if it is above `level`."""
    rows, columns = height.shape
    across = int(columns / spacing) + 1
    highest = np.full((int(rows / spacing) + 1) * across, -1)
    count = 0
    for y in range(rows):
        for x in range(columns):
            if height[y, x] > level:
                cell = int(y / spacing) * across + int(x / spacing)
                top = highest[cell]
                count += top < 0
                if top < 0 or height[y, x] > height[top // columns, top % columns]:
                    highest[cell] = y * columns + x
    tops = np.empty((count, 4))
    count = 0
    for cell, top in enumerate(highest):
        if top >= 0:
            tops[count, 0], tops[count, 1] = cell % across, cell // across
            tops[count, 2], tops[count, 3] = top % columns, top // columns
            count += 1
    return tops


@compiled
def _climb(landscape: Landscape, tails: np.ndarray, step: float, jumps: Jumps) -> np.ndarray:
    heads, point, steps = np.empty((len(tails), 3)), np.empty(2), np.full(2, step)
    for snake in range(len(tails)):
        point[0], point[1] = tails[snake, 0], tails[snake, 1]
        # A jittered tail is random already, so it seeds its own jumps.
        jumps.state[0] = np.uint64((point[0] + 1) * 2.0**40 + (point[1] + 1) * 3.0**26)
        heads[snake, 2] = -minimise(landscape, point, steps, TOLERANCE, jumps)
        heads[snake, 0], heads[snake, 1] = point[0], point[1]
    return heads


@compiled
def _first_at_each_place(heads: np.ndarray, distance: float) -> np.ndarray:
    kept, count = np.empty(len(heads), np.int64), 0
    for snake in range(len(heads)):
        for other in kept[:count]:
            dx, dy = heads[snake, 0] - heads[other, 0], heads[snake, 1] - heads[other, 1]
            if dx * dx + dy * dy < distance * distance:
                break
        else:
            kept[count] = snake
            count += 1
    return kept[:count]
