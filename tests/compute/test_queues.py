import subprocess
from pathlib import Path

import dask
import pytest

from psnakes_dist.compute.queues import queue_commands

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
    "sge": ["#$ -q short", "#$ -P cmb", "h_rt=00:30:00", "#$ -pe smp 8", "mem_free=954M"],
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
    assert "#PBS -V\n" in (ROOT / "deploy/survey.pbs").read_text()


def dry_run(command, kind, *assignments):
    sets = [word for assignment in assignments for word in ("--set", assignment)]
    return command(
        "run", "sky.fits", "--cluster", kind, "--dry-run", "--set", "cluster.cores=4", *sets
    )


@pytest.mark.parametrize("kind", DIRECTIVES)
def test_the_users_own_configuration_is_kept_beside_the_settings(command, kind):
    theirs = {
        "job-script-prologue": ["module load python"],
        "worker-extra-args": ["--preload", "site_setup"],
        "job-extra-directives": ["-pe threads 4"],
        "resource-spec": "h_vmem=3G",
        "interface": "ib1",
    }
    with dask.config.set({f"jobqueue.{kind}.{key}": value for key, value in theirs.items()}):
        _, script, _ = dry_run(
            command,
            kind,
            "cluster.prologue=[source env.sh, ulimit -c 0]",
            "cluster.directives='#SBATCH --qos=long'",
        )
    order = [
        " -pe threads 4\n",
        " --qos=long\n",
        "\nmodule load python\nsource env.sh\nulimit -c 0\nexport OMP",
    ]
    places = [script.index(words) for words in [*order, "--lifetime", "--preload site_setup"]]
    assert places == sorted(places) and "--interface ib1" in script and "--host" not in script
    assert ("-l h_vmem=3G\n" in script) == (kind in ("sge", "pbs")) and "-pe smp" not in script


@pytest.mark.parametrize("directive", ['["--qos=a\\ntouch x"]', "touch x", '["--qos=a\\rb"]'])
def test_a_directive_cannot_become_a_command(command, directive):
    code, _, error = dry_run(command, "slurm", f"cluster.directives={directive}")
    assert code == 2 and "one line of the queue's options" in error


@pytest.mark.parametrize(
    ("kind", "reply", "listing"),
    [
        ("slurm", "2 days to the outage\nSubmitted batch job 417", "417\n9_[1-4]"),
        (
            "pbs",
            "417.head.site",
            "Job ID Username Queue Jobname SessID NDS TSK Memory Time S Time\n"
            "417.head.s* ada short psnakes -- 1 8 8gb 00:30 Q -- \n"
            "416.head.s* ada short psnakes 77 1 8 8gb 00:30 C 00:29",
        ),
        (
            "sge",
            'Your job 417 ("psnakes") has been submitted',
            "job-ID prior name user state\n-----\n    417 0.00000 psnakes ada qw 12/21/2026",
        ),
        (
            "lsf",
            "Job <417> is submitted to queue <8h>.",
            "JOBID USER STAT QUEUE\n417 ada PEND 8h head psnakes\n      8*node3",
        ),
    ],
)
def test_each_queues_replies_are_read(tmp_path, monkeypatch, kind, reply, listing):
    commands = queue_commands.COMMANDS[kind]
    for name, text in {commands.submit: reply, commands.listing.split()[0]: listing}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n/bin/cat <<'END'\n{text}\nEND\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert queue_commands.submit(kind, "") == "417"
    assert queue_commands.unended(kind, ["416", "417"]) == {"417"}


@pytest.mark.parametrize("reply", ["Submitted batch job 417 on cluster far-2", "417;far-2"])
def test_a_job_on_another_cluster_is_listed_and_cancelled_there(tmp_path, monkeypatch, reply):
    """The default cluster has a job 5, and the other one a job 417."""
    for name, text in {
        "sbatch": f"echo '{reply}'",
        "squeue": 'case "$*" in *=far-2) echo CLUSTER: far-2; echo 417;; *) echo 5; esac',
        "scancel": f'echo "$*" >> {tmp_path}/cancelled',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    job = queue_commands.submit("slurm", "")
    assert queue_commands.unended("slurm", [job, "417", "5", "5;far-2"]) == {job, "5"}
    queue_commands.cancel("slurm", [job, "5"])
    assert (tmp_path / "cancelled").read_text() == "--clusters=far-2 417\n5\n"
