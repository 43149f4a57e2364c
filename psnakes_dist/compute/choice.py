"""The executor that a run asks for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from distributed import Client

from psnakes_dist.compute import queues, schedulers
from psnakes_dist.compute.dask_executor import DaskExecutor
from psnakes_dist.compute.executor import Executor, Patience
from psnakes_dist.plan.compute import Compute

# By the kind of cluster: the seconds to wait for a worker, and what to do if none comes.
_REACH = "Check that workers are running, and that they can reach the scheduler's address."
_WAITS = {
    "local": (60.0, _REACH),
    "scheduler": (60.0, _REACH),
    "ray": (600.0, "The Ray cluster has no CPUs. Start a node with `ray start --address`."),
    "queue": (
        7200.0,
        "Check the queue and the jobs' logs, and set cluster.interface or cluster.host to a "
        "network that the nodes can reach. To wait longer, raise cluster.timeout.",
    ),
}
DETACHED_TIMEOUT = 7200.0  # seconds; nobody is kept waiting


@contextmanager
def executor_for(
    compute: Compute, client: Client | None, tasks: int, log_folder: str | None = None
) -> Iterator[Executor]:
    """The caller's client, which stays open, or the cluster that `compute` names."""
    usual, advice = _WAITS[compute.kind]
    patience = Patience(compute.timeout or usual, advice)
    if client is None and compute.kind == "ray":
        from psnakes_dist.compute.ray_executor import ray_executor

        with ray_executor(compute.ray_address, patience) as on_ray:
            yield on_ray
        return
    with nullcontext(client) if client else _own_client(compute, tasks, log_folder) as chosen:
        executor = DaskExecutor(chosen, patience)
        if isinstance(chosen, queues.QueueClient):
            executor.supply = chosen.fleet.explain
        executor.check_scheduler()
        yield executor


def _own_client(
    compute: Compute, tasks: int, log_folder: str | None
) -> AbstractContextManager[Client]:
    if compute.kind == "queue":
        return queues.queue_client(compute, tasks, log_folder)
    if compute.kind == "local":
        return schedulers.local_client(compute, tasks)
    return schedulers.remote_client(compute)


@contextmanager
def shared_client(compute: Compute) -> Iterator[Client | None]:
    """A client for several runs in a row; None for Ray, which costs nothing to join again."""
    if compute.kind == "ray":
        yield None
        return
    with executor_for(compute, None, tasks=1 << 20) as executor:
        assert isinstance(executor, DaskExecutor)
        yield executor.client
