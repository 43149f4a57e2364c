"""A real Grid Engine, in a namespace that has only loopback."""

import re

import pytest

from benchmarks.grid_engine import on_grid_engine
from benchmarks.processes import patches_done, row_bytes, slowly
from benchmarks.slurm import WAYS, queue_folder
from tests.needs import namespaces, program

pytestmark = pytest.mark.outside
TROUBLES = """
settings="--config survey.yaml --out run"
psnakes run $settings --set cluster.queue=absent || echo "exit code $?"
psnakes submit $settings --set cluster.prologue=exit
psnakes status run --watch || echo "exit code $?"
psnakes submit $settings --set "cluster.directives=-h"
psnakes status run
psnakes cancel run
"""


@pytest.fixture(autouse=True)
def _grid_engine():
    program("sge_qmaster"), program("sge_execd")
    namespaces()


@pytest.mark.parametrize("way", WAYS)
def test_two_jobs_of_two_workers_give_the_local_rows(field_config, field_run, way):
    preload = slowly(30 / patches_done(field_run))
    with queue_folder(field_config, preload, spec="sge", workers=4, walltime="5min") as folder:
        on_grid_engine(WAYS[way], folder)
        logs = list(folder.glob("run/store.zarr/jobs/logs/psnakes.o*"))
        assert len(logs) == 2 and all("tls://127" in log.read_text() for log in logs)
        assert row_bytes(folder / "run") == row_bytes(field_run)


def test_jobs_that_are_refused_or_die_or_are_cancelled(field_config):
    with queue_folder(field_config, spec="sge") as folder:
        printed = on_grid_engine(TROUBLES, folder)
    assert re.findall(r"exit code (\d)", printed) == ["2", "1"] and "Traceback" not in printed
    assert 'unknown queue "absent"' in printed and "ended before psnakes started" in printed
    assert re.search(r"waiting for sge job \d to start", printed) and "Cancelled." in printed
