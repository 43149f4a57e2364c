"""What the fork server has loaded by the time that a worker starts."""

import subprocess
import sys

import pytest

PROGRAM = """
import multiprocessing, sys
from psnakes_dist.compute import head_start
head_start.start("psnakes_dist.survey.rehearsal")
import numpy
numpy.testing.assert_equal(1, 1)  # it was put off, and still works
{needed}
head_start.load_for_images()
names = "sorted({{'astropy', 'astropy.wcs', 'numpy.f2py'}} & set(__import__('sys').modules))"
with multiprocessing.get_context("forkserver").Pool(1) as pool:
    print(*pool.apply(eval, [names]))
"""


@pytest.mark.parametrize(
    ("needed", "loaded"), [("", ""), ("import astropy.wcs", "astropy astropy.wcs")]
)
def test_workers_have_astropy_only_if_the_command_has_read_an_image(needed, loaded):
    program = PROGRAM.format(needed=needed)
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.stdout.strip(), result.stderr) == (loaded, "")


def test_a_command_can_start_its_workers_before_it_loads_astropys_tables():
    program = "import sys, psnakes_dist.cli.running; print('astropy.table' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"False"
