import os
import subprocess
import sys

import numpy as np
import pytest

from psnakes_dist.detection.observation import profiles


def test_compiled_sums_round_as_they_are_written():
    """Or the last bits of a row would depend on which process filled numba's cache."""
    for first, second in np.random.default_rng(0).standard_normal((20, 2, 101)):
        assert profiles._dot(first, second) == profiles._dot.py_func(first, second)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_of_the_cache_that_is_cut_short_is_compiled_again(suffix, tmp_path):
    program = """
import numpy as np
from psnakes_dist.detection.observation import profiles
print(profiles._dot(np.ones(3), np.ones(3)))
"""
    command, env = [sys.executable, "-c", program], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.check_output(command, env=env)
    (cached,) = tmp_path.rglob(f"*_dot*.{suffix}")
    cached.write_bytes((whole := cached.read_bytes())[: len(whole) // 2])
    assert subprocess.check_output(command, env=env).split() == [b"3.0"]
    assert cached.stat().st_size > 0.9 * len(whole)
