import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from numba.extending import is_jitted

import psnakes_dist
from psnakes_dist.compiled import SHARED
from psnakes_dist.detection.patch import stamps


def test_compiled_sums_round_as_they_are_written():
    """Or the last bits of a row would depend on which process filled numba's cache."""
    for first, second in np.random.default_rng(0).standard_normal((20, 2, 101)):
        assert stamps._dot(first, second) == stamps._dot.py_func(first, second)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_of_the_cache_that_is_cut_short_is_compiled_again(suffix, tmp_path):
    program = """
import numpy as np
from psnakes_dist.detection.patch import stamps
print(stamps._dot(np.ones(3), np.ones(3)))
"""
    command, env = [sys.executable, "-c", program], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.check_output(command, env=env)
    (cached,) = tmp_path.rglob(f"*_dot*.{suffix}")
    cached.write_bytes((whole := cached.read_bytes())[: len(whole) // 2])
    assert subprocess.check_output(command, env=env).split() == [b"3.0"]
    assert cached.stat().st_size > 0.9 * len(whole)


def test_compiled_code_calls_no_other_folders_but_the_shared_one():
    """Or a change there would leave stale code in the cache, whose name would not change."""
    shared, calls = "psnakes_dist." + SHARED.replace("/", "."), set()
    for path in Path(psnakes_dist.__file__).parent.glob("*/**/*.py"):
        if "@compiled" in path.read_text():
            parts = path.relative_to(Path(psnakes_dist.__file__).parents[1]).with_suffix("").parts
            for caller in filter(is_jitted, vars(import_module(".".join(parts))).values()):
                used = map(caller.py_func.__globals__.get, caller.py_func.__code__.co_names)
                calls |= {(caller.__module__, one.__module__) for one in filter(is_jitted, used)}
    across = {called for caller, called in calls if caller.split(".")[1] != called.split(".")[1]}
    assert across and all(called.startswith(shared) for called in across)
