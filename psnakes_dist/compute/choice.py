"""The executor that a run asks for."""

from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client

from psnakes_dist.compute import queues, schedulers
from psnakes_dist.compute.dask_executor import DaskExecutor
from psnakes_dist.compute.executor import Executor
from psnakes_dist.plan.compute import Compute


@contextmanager
def executor_for(
    compute: Compute, client: Client | None, tasks: int, log_folder: str | None = None
) -> Iterator[Executor]:
    """The caller's client, which stays open, or the cluster that `compute` names."""
    timeout = compute.timeout or schedulers.WORKER_TIMEOUT
    advice = "Check that workers are running, and that they can reach the scheduler's address."
    if compute.kind == "queue":
        timeout = compute.timeout or queues.QUEUE_TIMEOUT
    if client is not None:
        yield DaskExecutor(client, timeout, advice)
    elif compute.kind == "ray":
        from psnakes_dist.compute.ray_executor import ray_executor

        with ray_executor(compute.ray_address, timeout) as executor:
            yield executor
    elif compute.kind == "queue":
        advice = (
            "Check the queue and the jobs' logs, and set cluster.interface or cluster.host to a "
            "network that the nodes can reach. To wait longer, raise cluster.timeout."
        )
        with queues.queue_client(compute, log_folder) as own:
            yield DaskExecutor(own, timeout, advice)
    else:
        local = compute.kind == "local"
        with (
            schedulers.local_client(compute, tasks)
            if local
            else schedulers.remote_client(compute) as own
        ):
            yield DaskExecutor(own, timeout, advice)


@contextmanager
def shared_client(compute: Compute) -> Iterator[Client | None]:
    """A client for several runs in a row; None for Ray, which costs nothing to join again."""
    if compute.kind == "ray":
        yield None
        return
    with executor_for(compute, None, tasks=1 << 20) as executor:
        assert isinstance(executor, DaskExecutor)
        yield executor.client
