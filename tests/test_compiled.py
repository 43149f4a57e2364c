import subprocess
import sys

import numpy as np

from psnakes_dist.detection.patch import stamps


def test_compiled_sums_round_as_they_are_written():
    """Or the last bits of a row would depend on which process filled numba's cache."""
    for first, second in np.random.default_rng(0).standard_normal((20, 2, 101)):
        assert stamps._dot(first, second) == stamps._dot.py_func(first, second)


def test_code_from_the_cache_runs_without_numbas_compiler_and_new_code_still_compiles():
    stamps._dot(np.ones(3), np.ones(3))
    program = """
import sys, numba, numpy as np
from psnakes_dist.detection.patch import stamps
print(stamps._dot(np.ones(3), np.ones(3)), "numba.np.arraymath" in sys.modules)
print(numba.njit(lambda values: values.sum())(np.ones(4)))
"""
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [
        b"3.0",
        b"False",
        b"4.0",
    ]
