"""A queue's own commands: submit a script, list the jobs, cancel them."""

import getpass
import os
import re
import shutil
import subprocess
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from psnakes_dist.errors import InputError

REPLY_TIME = 120.0  # seconds
# A job's number in a reply, and any cluster that Slurm names with it.
SUBMITTED = r"(?:\bjob <?(?=\d)|^(?=\d+(?:[.;]\S+)?$))(\d+)(?:(?:;| on cluster )([\w.-]+))?"


class Commands(NamedTuple):
    submit: str
    cancel: str
    listing: str  # the user's name follows
    unended: str  # matches the listing's line for a job that waits or runs, and gives its id


COMMANDS = {
    "slurm": Commands("sbatch", "scancel", "squeue -a -h -o %i -u", r"^\s*(\d+)\s*$"),
    "pbs": Commands("qsub", "qdel", "qstat -u", r"^(\d+).* [BEHQRSTUW] +\S+\s*$"),
    "sge": Commands("qsub", "qdel", "qstat -u", r"^\s*(\d+) "),
    "lsf": Commands("bsub", "bkill", "bjobs -u", r"^(\d+) "),
}


def require_queue(system: str) -> None:
    """Raise an InputError unless this machine can submit to such a queue."""
    if shutil.which(command := COMMANDS[system].submit) is None:
        raise InputError(
            f"There is no {command} here. Run on a login node, or use --dry-run to see the script."
        )


def submit(system: str, script: str) -> str:
    """The new job's id, like 417; or 417;other, if Slurm has sent it to the cluster `other`.

    A refusal is an InputError, in the queue's own words.
    """
    require_queue(system)
    command = COMMANDS[system].submit
    with TemporaryDirectory(prefix="psnakes-") as folder:
        (file := Path(folder, "job.sh")).write_text(script, "utf-8")
        # LSF reads directives only from its input.
        reply = _call([command], script) if system == "lsf" else _call([command, str(file)])
    ids = re.findall(SUBMITTED, reply.stdout, re.I | re.M)
    if reply.returncode == 0 and ids:
        return ";".join(filter(None, ids[-1]))
    words = " ".join((reply.stderr or reply.stdout).split())[:400]
    raise InputError(
        f"{command} refused the job: {words or 'it gave no reason'}\n"
        "Check the settings under `cluster`. `psnakes run --dry-run` shows the script."
    )


def unended(system: str, ids: Collection[str], user: str | None = None) -> set[str] | None:
    """Those of a user's jobs that wait or run. None if the queue cannot be asked."""
    commands, found = COMMANDS[system], set[str]()
    for flags, jobs in _by_cluster(ids).items():
        reply = _call([*commands.listing.split(), user or user_name(), *flags])
        if reply.returncode and "No unfinished job" not in reply.stdout + reply.stderr:
            return None
        numbers = re.findall(commands.unended, reply.stdout, re.MULTILINE)
        found |= {jobs[number] for number in jobs.keys() & numbers}
    return found


def cancel(system: str, ids: Collection[str]) -> None:
    """Cancel the jobs with these ids, if there are any."""
    for flags, jobs in _by_cluster(ids).items():
        _call([COMMANDS[system].cancel, *flags, *jobs])


def _by_cluster(ids: Collection[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """For each cluster, the flags that name it, and its jobs' ids by their numbers there."""
    groups: dict[tuple[str, ...], dict[str, str]] = {}
    for own in ids:
        number, _, cluster = own.partition(";")
        groups.setdefault((f"--clusters={cluster}",) if cluster else (), {})[number] = own
    return groups


def user_name() -> str:
    """This user's name, or the number of one who has none."""
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return str(os.getuid())


def _call(command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    # Slurm takes filters, and inside a job that job's own request, from the environment.
    inherited = ("SQUEUE_", "SCANCEL_", "SLURM_MEM_PER_", "SLURM_CPU", "SLURM_TRES_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(inherited)}
    try:
        return subprocess.run(
            command,
            input=text,
            capture_output=True,
            errors="replace",
            env=environment,
            timeout=REPLY_TIME,
            start_new_session=True,  # Ctrl-C must not lose the id of a job that is being submitted
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
