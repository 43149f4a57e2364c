"""Workers from an HPC queue, through dask-jobqueue."""

import math
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from distributed import Client

from psnakes_dist.errors import InputError
from psnakes_dist.survey.cluster_settings import ClusterSettings
from psnakes_dist.survey.head_start import ONE_THREAD
from psnakes_dist.survey.schedulers import LOOPBACK

QUEUE_TIMEOUT = 7200.0  # seconds
USUAL_WORKERS = 4
# Of the wall time: when workers retire, give or take the stagger that keeps them from all going.
LIFETIME, STAGGER = 0.85, 0.05
# The class's prefix, the command that submits, and its name for the account.
_KINDS = {
    "slurm": ("SLURM", "sbatch", "account"),
    "pbs": ("PBS", "qsub", "account"),
    "sge": ("SGE", "qsub", "project"),
    "lsf": ("LSF", "bsub", "project"),
}


def job_script(settings: ClusterSettings) -> str:
    """What each job would run. Nothing is started."""
    job_class = _cluster_class(settings).job_cls
    return str(
        job_class("tcp://SCHEDULER:PORT", name="NAME", **_job_options(settings)).job_script()
    )


@contextmanager
def queue_client(settings: ClusterSettings, log_folder: str | None) -> Iterator[Client]:
    cluster_class, command = _cluster_class(settings), _KINDS[settings.spec][1]
    if shutil.which(command) is None:
        raise InputError(
            f"There is no {command} here. Run on a login node, or use --dry-run to see the script."
        )
    place = (
        {"interface": settings.interface}
        if settings.interface and not settings.host
        else {"host": settings.host or LOOPBACK}
    )
    scheduler = place | {"dashboard_address": f"{LOOPBACK}:0", "dashboard": False}
    options = _job_options(settings) | {"log_directory": log_folder and _script_safe(log_folder)}
    with cluster_class(scheduler_options=scheduler, silence_logs="critical", **options) as cluster:
        count = math.ceil((settings.workers or USUAL_WORKERS) / settings.cores)
        # Even a fixed number is adaptive, so that workers that retire are replaced.
        cluster.adapt(
            minimum_jobs=1 if settings.adaptive else count, maximum_jobs=count, wait_count=10
        )
        with Client(cluster, set_as_default=False) as client:
            yield client


def _script_safe(path: str) -> str | None:
    """Directives take no quoting, so a path with special characters cannot go in one."""
    return path if shlex.quote(path) == path and "%" not in path else None


def _cluster_class(settings: ClusterSettings) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            f"--cluster {settings.spec} needs the hpc extra: pip install '.[hpc]'."
        ) from None
    return getattr(dask_jobqueue, f"{_KINDS[settings.spec][0]}Cluster")


def _job_options(settings: ClusterSettings) -> dict[str, Any]:
    minutes = math.ceil(settings.walltime / 60)
    memory = settings.memory or f"{2 * settings.cores}GB"
    arguments = ["--lifetime", f"{LIFETIME * settings.walltime:.0f}s"]
    arguments += ["--lifetime-stagger", f"{STAGGER * settings.walltime:.0f}s"]
    arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if not settings.interface and (settings.host or LOOPBACK) == LOOPBACK:
        arguments += ["--host", LOOPBACK]
    options = {
        "queue": settings.queue,
        _KINDS[settings.spec][2]: settings.account,
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}"
        + ("" if settings.spec == "lsf" else ":00"),
        "cores": settings.cores,
        "processes": settings.cores,
        "memory": memory,
        "interface": settings.interface,
        "job_name": "psnakes",
        "python": shlex.quote(sys.executable),
        "job_script_prologue": [f"export {name}={value}" for name, value in ONE_THREAD.items()],
        "worker_extra_args": arguments,
    }
    if settings.spec == "sge":
        options["resource_spec"] = f"m_mem_free={memory.replace(' ', '').rstrip('iB')}"
    if settings.spec == "lsf":
        options["use_stdin"] = True
    return options
