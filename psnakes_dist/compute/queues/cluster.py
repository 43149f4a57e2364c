"""A scheduler in this process, with workers from an HPC queue."""

import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

import dask
from distributed import Client, Scheduler, Security, SpecCluster

from psnakes_dist.compute.queues.credentials import temporary_credentials
from psnakes_dist.compute.queues.fleet import Fleet
from psnakes_dist.compute.queues.job_scripts import Scripts
from psnakes_dist.compute.queues.queue_commands import require_queue
from psnakes_dist.compute.queues.repeating import repeating
from psnakes_dist.compute.schedulers import LOOPBACK, tls_files
from psnakes_dist.errors import InputError, describe_error
from psnakes_dist.plan.compute import Compute

CLOSING_TIME = 10.0  # seconds
NETWORK_KEYS = {"host", "interface"}


class QueueClient(Client):
    fleet: Fleet


@contextmanager
def queue_client(compute: Compute, tasks: int, log_folder: str | None) -> Iterator[Client]:
    """A first job that the queue refuses is an InputError, before anything else is done."""
    scripts = Scripts(compute, log_folder)
    if not scripts.job.driving:
        require_queue(scripts.job.system)
    with ExitStack() as stack:
        tls = compute.tls or stack.enter_context(temporary_credentials(log_folder))
        scripts = Scripts(replace(compute, tls=tls), log_folder)
        cluster = stack.enter_context(_scheduler(scripts))
        client = stack.enter_context(QueueClient(cluster, set_as_default=False))
        if scripts.job.driving:
            command = scripts.worker_command(cluster.scheduler_address, "driver")
            stack.enter_context(_running(command))
        client.fleet = fleet = Fleet(client, scripts, tasks)
        stack.callback(fleet.disband)
        fleet.tend()
        stack.enter_context(repeating(fleet.tend, fleet.interval, partial(setattr, fleet, "error")))
        yield client


def _scheduler(scripts: Scripts) -> SpecCluster:
    job, files = scripts.job, tls_files(scripts.compute) or {}
    if scripts.on_loopback:
        place = {"host": LOOPBACK}
    elif job.host and not job.driving:
        place = {"host": job.host}
    elif scripts.interface:
        place = {"interface": scripts.interface}
    else:  # the host in the settings is the machine that submitted this job
        place = {"host": socket.gethostname()}
    own = {name.replace("client", "scheduler"): path for name, path in files.items()}
    security = Security(require_encryption=True, **files | own)
    theirs = {
        name.replace("-", "_"): value
        for name, value in (scripts.users("scheduler-options") or {}).items()
    }
    if scripts.on_loopback or job.host or job.interface or not theirs.keys() & NETWORK_KEYS:
        theirs = {name: theirs[name] for name in theirs.keys() - NETWORK_KEYS} | place
    quiet = {"port": 0, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    options = quiet | theirs | {"security": security, "protocol": "tls"}
    try:
        # Its web pages ask for no certificate, and would show any user of the node our tasks.
        with dask.config.set({"distributed.scheduler.http.routes": []}):
            return SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs="critical",
            )
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"The scheduler cannot listen here ({describe_error(error)[:300]}). "
            "Check cluster.interface, cluster.host and cluster.tls."
        ) from None


@contextmanager
def _running(command: str) -> Iterator[None]:
    with subprocess.Popen(["bash", "-c", f"exec {command}"]) as process:
        try:
            yield
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(CLOSING_TIME)
            process.kill()
