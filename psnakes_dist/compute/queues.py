"""Workers from an HPC queue, through dask-jobqueue."""

import math
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from distributed import Client

from psnakes_dist.compute.head_start import ONE_THREAD
from psnakes_dist.compute.schedulers import LOOPBACK
from psnakes_dist.errors import InputError
from psnakes_dist.plan.compute import Compute, QueueJob

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster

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


def job_script(job: QueueJob) -> str:
    """What each job would run. Nothing is started."""
    job_class = _cluster_class(job).job_cls
    return str(job_class("tcp://SCHEDULER:PORT", name="NAME", **_job_options(job)).job_script())


@contextmanager
def queue_client(compute: Compute, log_folder: str | None) -> Iterator[Client]:
    job = compute.job
    assert job is not None
    cluster_class, command = _cluster_class(job), _KINDS[job.system][1]
    if shutil.which(command) is None:
        raise InputError(
            f"There is no {command} here. Run on a login node, or use --dry-run to see the script."
        )
    place = (
        {"interface": job.interface}
        if job.interface and not job.host
        else {"host": job.host or LOOPBACK}
    )
    scheduler = place | {"dashboard_address": f"{LOOPBACK}:0", "dashboard": False}
    options = _job_options(job) | {"log_directory": log_folder and _script_safe(log_folder)}
    with cluster_class(scheduler_options=scheduler, silence_logs="critical", **options) as cluster:
        count = math.ceil((compute.workers or USUAL_WORKERS) / job.cores)
        # Even a fixed number is adaptive, so that workers that retire are replaced.
        cluster.adapt(minimum_jobs=1 if job.adaptive else count, maximum_jobs=count, wait_count=10)
        with Client(cluster, set_as_default=False) as client:
            yield client


def _script_safe(path: str) -> str | None:
    """Directives take no quoting, so a path with special characters cannot go in one."""
    return path if shlex.quote(path) == path and "%" not in path else None


def _cluster_class(job: QueueJob) -> "type[JobQueueCluster]":
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError(
            f"--cluster {job.system} needs the hpc extra: pip install '.[hpc]'."
        ) from None
    return getattr(dask_jobqueue, f"{_KINDS[job.system][0]}Cluster")


def _job_options(job: QueueJob) -> dict[str, object]:
    minutes = math.ceil(job.walltime / 60)
    memory = job.memory or f"{2 * job.cores}GB"
    arguments = ["--lifetime", f"{LIFETIME * job.walltime:.0f}s"]
    arguments += ["--lifetime-stagger", f"{STAGGER * job.walltime:.0f}s"]
    arguments += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if not job.interface and (job.host or LOOPBACK) == LOOPBACK:
        arguments += ["--host", LOOPBACK]
    options: dict[str, object] = {
        "queue": job.queue,
        _KINDS[job.system][2]: job.account,
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}"
        + ("" if job.system == "lsf" else ":00"),
        "cores": job.cores,
        "processes": job.cores,
        "memory": memory,
        "interface": job.interface,
        "job_name": "psnakes",
        "python": shlex.quote(sys.executable),
        "job_script_prologue": [f"export {name}={value}" for name, value in ONE_THREAD.items()],
        "worker_extra_args": arguments,
    }
    if job.system == "sge":
        options["resource_spec"] = f"m_mem_free={memory.replace(' ', '').rstrip('iB')}"
    if job.system == "lsf":
        options["use_stdin"] = True
    return options
