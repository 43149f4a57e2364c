import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DIRECTIVES = {
    "slurm": [
        "#SBATCH -p short",
        "#SBATCH -A cmb",
        "#SBATCH -t 00:30:00",
        "--cpus-per-task=8",
        "--mem=8G",
    ],
    "pbs": ["#PBS -q short", "#PBS -A cmb", "walltime=00:30:00", "ncpus=8"],
    "sge": ["#$ -q short", "#$ -P cmb", "h_rt=00:30:00"],
    "lsf": ["#BSUB -q short", '#BSUB -P "cmb"', "#BSUB -W 00:30", "#BSUB -n 8"],
}


@pytest.mark.parametrize("kind", DIRECTIVES)
def test_a_dry_run_prints_the_job_script(command, kind, tmp_path):
    code, script, _ = command(
        "run", "--config", ROOT / "configs/slurm.yaml", "--cluster", kind, "--dry-run"
    )
    assert code == 0 and not (tmp_path / "run").exists()
    for words in [
        *DIRECTIVES[kind],
        "--lifetime 1530s",
        "--interface ib0",
        "--dashboard-address 127.0.0.1:0",
    ]:
        assert words in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


def test_the_pbs_script_runs_the_command(tmp_path):
    environment = {
        "PSNAKES": "echo",
        "CONFIG": "a b.yaml",
        "OUT": "run",
        "NCPUS": "4",
        "PATH": "/usr/bin:/bin",
    }
    printed = subprocess.check_output(
        ["bash", ROOT / "deploy/survey.pbs"], env=environment, text=True
    )
    assert printed == "run --config a b.yaml --out run --workers 4\n"
