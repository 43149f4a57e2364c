"""Powell's direction-set minimiser."""

import math

import numpy as np

from psnakes_dist.detection.search.brent import Jumps, Line, line_minimum, probe
from psnakes_dist.detection.search.objective import Problem
from psnakes_dist.kernels.compiled import compiled, compiled_lean

MAX_ROUNDS = 50


@compiled
def minimise(
    problem: Problem, point: np.ndarray, steps: np.ndarray, tolerance: float, jumps: Jumps | None
) -> float:
    """Move `point` to a local minimum, and return the cost there.

    `steps` is the natural step on each axis, and `tolerance` is in those steps. An axis whose
    step is zero stays fixed.
    """
    size = len(point)
    directions = np.zeros((size, size))
    count = 0
    for axis in range(size):
        if steps[axis] > 0:
            directions[count, axis] = steps[axis]
            count += 1
    trial, drift = np.empty(size), np.zeros(size)
    value = probe(problem, Line(point, drift, trial), 0.0)[1]
    for _ in range(MAX_ROUNDS):
        before, best_gain, best_index = value, 0.0, 0
        for axis in range(size):
            drift[axis] = point[axis]
        for index in range(count):
            lower = _descend(
                problem, Line(point, directions[index], trial), value, tolerance, jumps
            )
            if value - lower > best_gain:
                best_gain, best_index = value - lower, index
            value = lower
        distance = _drift(point, steps, drift)
        if distance <= 2 * tolerance:
            break
        beyond = probe(problem, Line(point, drift, trial), 1.0)[1]
        if _keeps_directions_independent(before, value, beyond, best_gain):
            for axis in range(size):
                directions[best_index, axis] = directions[count - 1, axis]
                directions[count - 1, axis] = drift[axis] / distance
            line = Line(point, directions[count - 1], trial)
            value = _descend(problem, line, value, tolerance, jumps)
    return value


@compiled_lean
def _descend(
    problem: Problem, line: Line, value: float, tolerance: float, jumps: Jumps | None
) -> float:
    """Move the line's origin to a minimum along it."""
    t, value = line_minimum(problem, line, value, tolerance, jumps)
    for axis in range(len(line.origin)):
        line.origin[axis] += t * line.direction[axis]
    return value


@compiled_lean
def _drift(point: np.ndarray, steps: np.ndarray, start: np.ndarray) -> float:
    """Replace `start` by the way from it to `point`, and return that way's length in steps."""
    squared = 0.0
    for axis in range(len(point)):
        start[axis] = point[axis] - start[axis]
        if steps[axis] > 0:
            squared += (start[axis] / steps[axis]) ** 2
    return math.sqrt(squared)


@compiled
def _keeps_directions_independent(before: float, after: float, beyond: float, gain: float) -> bool:
    """Powell's test for trading the direction of the largest `gain` for a round's net drift."""
    curvature = before - 2 * after + beyond
    rest = before - after - gain
    return beyond < before and 2 * curvature * rest**2 < gain * (before - beyond) ** 2
