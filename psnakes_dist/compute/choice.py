"""The executor that a run asks for."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from psnakes_dist.compute.executor import Executor, Patience
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.compute.local import LocalExecutor, local_executor
from psnakes_dist.plan.compute import Compute

if TYPE_CHECKING:
    from distributed import Client

# What a caller may have open already. `distributed` is imported only when it is needed.
Shared: TypeAlias = "Client | LocalExecutor | None"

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
    compute: Compute, client: Shared, tasks: int, log_folder: str | None = None
) -> Iterator[Executor]:
    """The caller's client, which stays open, or the cluster that `compute` names."""
    if isinstance(client, LocalExecutor) or (client is None and compute.kind == "local"):
        with nullcontext(client) if client else local_executor(compute, tasks) as local:
            yield local
        return
    usual, advice = _WAITS[compute.kind]
    patience = Patience(compute.timeout or usual, advice)
    if client is None and compute.kind == "ray":
        from psnakes_dist.compute.ray_executor import ray_executor

        with ray_executor(compute.ray_address, patience) as on_ray:
            yield on_ray
        return
    from psnakes_dist.compute import schedulers
    from psnakes_dist.compute.dask_executor import DaskExecutor
    from psnakes_dist.compute.queues import cluster as queues

    with (
        nullcontext(client)
        if client
        else queues.queue_client(compute, tasks, log_folder)
        if compute.kind == "queue"
        else schedulers.remote_client(compute)
    ) as chosen:
        executor = DaskExecutor(chosen, patience)
        if isinstance(chosen, queues.QueueClient):
            executor.supply, executor.may_grow = chosen.fleet.explain, True
        executor.check_scheduler()
        yield executor


def computed(
    graph: FanOut, compute: Compute, client: Shared, few: int, log_folder: str | None = None
) -> Any:
    """The result of a graph that is no run's. No local worker is started for a `few` pieces."""
    if len(graph.pieces) <= few and compute.kind == "local" and client is None:
        return graph.compute_here()
    with executor_for(compute, client, len(graph.pieces), log_folder) as executor:
        return executor.compute(graph, lambda _: None)


@contextmanager
def shared_client(
    compute: Compute, client: Shared = None, log_folder: str | None = None
) -> Iterator[Shared]:
    """For several runs in a row; None for Ray, which costs nothing to join again."""
    if client or compute.kind == "ray":
        yield client
        return
    with executor_for(compute, None, 1 << 20, log_folder) as executor:
        yield cast(Shared, getattr(executor, "client", executor))
