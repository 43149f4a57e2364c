"""A real Slurm, in a namespace that has only loopback."""

import re

import pytest

from benchmarks.processes import patches_done, row_bytes, slowly
from benchmarks.slurm import WAYS, jobs_started, on_slurm, queue_folder
from tests.compute.helpers import self_signed
from tests.needs import ROOT, namespaces, program

pytestmark = pytest.mark.outside

# The merge ends only once the other job has been given back.
LONG_MERGE = """
import subprocess
from psnakes_dist.survey.reduce import writing
write = globals().get("write", writing.merge_patches)  # Dask runs a preload twice
def merging(*arguments):
    with open("merges", "a") as file:
        file.write("|")
    while len(subprocess.check_output(["squeue", "-h"]).splitlines()) > 1:
        time.sleep(0.5)
    time.sleep(5)
    return write(*arguments)
writing.merge_patches = merging
"""
REFUSED = """
for verb in run submit; do
    psnakes $verb --config survey.yaml --out run --set cluster.queue=absent || echo "exit code $?"
done
"""
BROKEN_PROLOGUE = """
settings="--config survey.yaml --out run --set cluster.prologue=exit"
psnakes run $settings || echo "exit code $?"
psnakes submit $settings
psnakes status run --watch || echo "exit code $?"
"""
CANCELLED = """
psnakes submit --config survey.yaml --out run --set "cluster.directives=--hold"
psnakes status run
psnakes submit --config survey.yaml --out run || echo "exit code $?"
psnakes cancel run
test -z "$(squeue -h -t pending)"
psnakes submit --config survey.yaml --out run
until ls run/store.zarr/summaries/c.* > /dev/null 2>&1; do sleep 0.1; done
psnakes cancel run
psnakes status run
"""


@pytest.fixture(autouse=True)
def _slurm():
    program("slurmctld")
    namespaces()


@pytest.mark.parametrize("way", WAYS)
def test_a_survey_outlasts_its_wall_time(sky_config, finished_run, way):
    # A job must have time to start, and how long that takes depends on the machine and its load.
    for walltime in (40, 100, 250):
        # The sleep alone keeps both workers for a whole wall time, however fast the machine.
        preload = slowly(2 * walltime / patches_done(finished_run))
        with queue_folder(sky_config, preload, workers=2, walltime=f"{walltime}s") as folder:
            try:
                on_slurm(WAYS[way], folder, 10 * walltime)
            except RuntimeError as error:
                if "no patch finished, nor the merge. Raise cluster.walltime" in str(error):
                    continue
                raise
            logs = folder / "run/store.zarr/jobs/logs"
            text = "".join(log.read_text() for log in logs.glob("*") if log.is_file())
            assert set(re.findall(r"(\w+)://127", text)) == {"tls"}  # though none was asked for
            assert jobs_started(folder) >= 2
            assert row_bytes(folder / "run") == row_bytes(finished_run)
            return
    pytest.fail("No wall time was long enough.")


def test_only_a_wholly_idle_job_is_given_back_and_all_speak_tls(sky_config, finished_run, tmp_path):
    pem = str(self_signed(tmp_path / "our key.pem"))
    cluster = {"workers": 4, "walltime": "90s", "tls": {"ca_file": pem, "cert": pem}}
    with queue_folder(sky_config, slowly(0.2) + LONG_MERGE, **cluster) as folder:
        on_slurm(WAYS["waited"], folder)
        logs = "".join(log.read_text() for log in folder.glob("run/store.zarr/jobs/logs/*"))
        assert (folder / "merges").read_text() == "|" and jobs_started(folder) == 2
        assert set(re.findall(r"(\w+)://127", logs)) == {"tls"}
        assert row_bytes(folder / "run") == row_bytes(finished_run)


def test_jobs_that_are_refused_or_cannot_start_are_reported(sky_config):
    with queue_folder(sky_config, walltime="30s") as folder:
        printed = on_slurm(REFUSED + BROKEN_PROLOGUE, folder)
    assert re.findall(r"exit code (\d)", printed) == ["2", "2", "1", "1"]
    assert printed.count("invalid partition specified: absent") == 2 and "Traceback" not in printed
    assert "ended before a worker reached" in printed and "ended before psnakes started" in printed


def test_a_driver_is_cancelled_while_it_waits_and_while_it_runs(sky_config):
    with queue_folder(sky_config, slowly(1.0)) as folder:
        printed = on_slurm(CANCELLED, folder)
        assert not (folder / "run/catalogue.fits").exists()
    assert "waiting for slurm job 1 to start" in printed and "Another run" in printed
    assert printed.count("Cancelled.") == 2 and "cancelled (detecting)" in printed


def test_the_script_for_one_node(sky_config, finished_run):
    with queue_folder(sky_config) as folder:
        script = ROOT / "deploy/survey.slurm"
        command = "sbatch --wait --cpus-per-task=2 $SCRIPT --config $CONFIG --out run"
        on_slurm(command, folder, SCRIPT=script, CONFIG=sky_config)
        assert row_bytes(folder / "run") == row_bytes(finished_run)
