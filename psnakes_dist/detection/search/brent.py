"""Brent's line search, with the paper's tunnelling jumps."""

import math
from typing import NamedTuple

import numpy as np

from psnakes_dist.detection.search.objective import Problem, cost
from psnakes_dist.kernels.compiled import compiled, compiled_lean

GOLDEN_SECTION = (3 - math.sqrt(5)) / 2
GROWTH = (1 + math.sqrt(5)) / 2
MAX_STEPS = 60
MAX_JUMPS = 8
# A parabola's vertex is off by the cost's skew, times the distances of the other two points. A
# fit's skew is taken to be below this, in its steps. Snakes always close their bracket.
SKEW = 0.1


class Line(NamedTuple):
    """The points origin + t · direction. `trial` is scratch space for one of them."""

    origin: np.ndarray
    direction: np.ndarray
    trial: np.ndarray


class Jumps(NamedTuple):
    """The paper's mean jump length L, in steps of the line, and its scale of costs f_s."""

    length: float
    cost_scale: float
    state: np.ndarray  # one uint64, of the random numbers


# A place on a line and the cost there.
Probe = tuple[float, float]


@compiled_lean
def probe(problem: Problem, line: Line, t: float) -> Probe:
    """The distance `t` along a line, and the cost there."""
    for axis in range(len(line.origin)):
        line.trial[axis] = line.origin[axis] + t * line.direction[axis]
    return t, cost(problem, line.trial)


@compiled_lean
def line_minimum(
    problem: Problem, line: Line, start_cost: float, tolerance: float, jumps: Jumps | None
) -> Probe:
    """A local minimum along `line`, to within `tolerance` in t. A jump restarts the search."""
    best = (0.0, start_cost)
    for _ in range(MAX_JUMPS):
        left, best, right = bracket(problem, line, best)
        best, jumped = narrow(problem, line, left, best, right, tolerance, jumps)
        if not jumped:
            break
    return best


@compiled_lean
def bracket(problem: Problem, line: Line, start: Probe) -> tuple[Probe, Probe, Probe]:
    """Walk downhill in growing steps until a point lies below both of its neighbours."""
    behind, best = start, probe(problem, line, start[0] + 1.0)
    if best[1] >= behind[1]:
        behind, best = best, behind
    ahead = probe(problem, line, 2 * best[0] - behind[0])
    for _ in range(MAX_STEPS):
        if not ahead[1] < best[1]:
            break
        behind, best = best, ahead
        ahead = probe(problem, line, best[0] + GROWTH * (best[0] - behind[0]))
    return (behind, best, ahead) if behind[0] < ahead[0] else (ahead, best, behind)


@compiled_lean
def narrow(
    problem: Problem,
    line: Line,
    left: Probe,
    best: Probe,
    right: Probe,
    tolerance: float,
    jumps: Jumps | None,
) -> tuple[Probe, bool]:
    """Shrink a bracket by parabolic steps, or golden sections where a parabola misleads.

    Returns the best point, and whether a jump out of the bracket found it.
    """
    second, third = (left, right) if left[1] < right[1] else (right, left)
    step = step_before = right[0] - left[0]
    for _ in range(MAX_STEPS):
        if jumps is not None:
            landing = tunnel(problem, line, left, best, right, jumps)
            if landing[1] < best[1]:
                return landing, True
        to_left, to_right = left[0] - best[0], right[0] - best[0]
        wider = to_left if -to_left > to_right else to_right
        if abs(wider) <= 2 * tolerance:
            break
        vertex = _parabola_vertex(best, second, third)
        if to_left < vertex < to_right and abs(vertex) < 0.5 * abs(step_before):
            uncertainty = SKEW * abs((second[0] - best[0]) * (third[0] - best[0]))
            if jumps is None and abs(vertex) + uncertainty < tolerance:
                break
            step_before, step = step, vertex
            if min(vertex - to_left, to_right - vertex, abs(vertex)) < tolerance:
                step = math.copysign(tolerance, wider)
        else:
            step_before, step = wider, GOLDEN_SECTION * wider
        new = probe(problem, line, best[0] + step)
        if new[1] < best[1]:
            left, right = (best, right) if step > 0 else (left, best)
            best, second, third = new, best, second
        else:
            left, right = (left, new) if step > 0 else (new, right)
            if new[1] < second[1]:
                second, third = new, second
            elif new[1] < third[1]:
                third = new
    return best, False


@compiled_lean
def tunnel(
    problem: Problem, line: Line, left: Probe, best: Probe, right: Probe, jumps: Jumps
) -> Probe:
    """Try one jump through a wall of the bracket. Returns `best` if it does not get out.

    The distance is exponential with mean L (1 − Δ/f_s), where Δ is the height of the wall.
    """
    wall = right if _uniform(jumps.state) >= 0.5 else left
    mean = jumps.length * (1 - (wall[1] - best[1]) / jumps.cost_scale)
    distance = -mean * math.log(1 - _uniform(jumps.state))
    if distance <= abs(wall[0] - best[0]):
        return best
    return probe(problem, line, best[0] + math.copysign(distance, wall[0] - best[0]))


@compiled_lean
def _uniform(state: np.ndarray) -> float:
    """Knuth's linear congruential generator. Each snake has a stream of its own."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (state[0] >> np.uint64(11)) * 2.0**-53


@compiled
def _parabola_vertex(best: Probe, second: Probe, third: Probe) -> float:
    """The vertex's offset from `best`; infinite unless the parabola opens upwards."""
    near, far = second[0] - best[0], third[0] - best[0]
    slope = (second[1] - best[1]) / near
    curvature = ((third[1] - best[1]) / far - slope) / (far - near)
    return 0.5 * (near - slope / curvature) if curvature > 0 else math.inf
