import numpy as np

from psnakes_dist.detection.patch import stamps


def test_compiled_sums_round_as_they_are_written():
    """Or the last bits of a row would depend on which process filled numba's cache."""
    for first, second in np.random.default_rng(0).standard_normal((20, 2, 101)):
        assert stamps._dot(first, second) == stamps._dot.py_func(first, second)
