"""How the compiled minimisers find the function to minimise.

numba cannot cache code that takes a function as an argument. So a problem is a named tuple, and
`cost` is chosen by the tuple's class when the minimiser is compiled.
"""

from collections.abc import Callable

import numpy as np
from numba import types
from numba.extending import overload

from psnakes_dist.kernels.compiled import OPTIONS, Function

Problem = tuple[object, ...]  # a named tuple whose class has a `cost_of`

_COSTS: dict[type, Callable[..., float]] = {}


def cost_of(problem_class: type) -> Callable[[Function], Function]:
    """Declare a function of (problem, point) to be the cost of this class of problems."""

    def register(function: Function) -> Function:
        _COSTS[problem_class] = function
        return function

    return register


def cost(problem: Problem, point: np.ndarray) -> float:
    """The value to minimise at `point`."""
    return _COSTS[type(problem)](problem, point)


@overload(cost, jit_options=OPTIONS | {"_nrt": False}, strict=False)
def _compiled_cost(problem: types.BaseNamedTuple, point: types.Array) -> Callable[..., float]:
    return _COSTS[problem.instance_class]
