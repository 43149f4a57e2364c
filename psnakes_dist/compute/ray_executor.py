"""The same graph on a Ray cluster that the user has started."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from dask.delayed import Delayed

from psnakes_dist.compute.executor import TICK, Argument, Tick
from psnakes_dist.errors import RESUME, InputError, RunError, describe_error


@contextmanager
def ray_executor(address: str, timeout: float) -> Iterator["RayExecutor"]:
    try:
        import ray
        import ray.util.dask
    except ImportError:
        raise InputError("--cluster ray needs the ray extra: pip install '.[ray]'.") from None
    if ray.is_initialized():
        yield RayExecutor(ray, timeout)
        return
    address = os.environ.get("RAY_ADDRESS") or address if address == "auto" else address
    if address in ("", "local"):
        raise InputError(
            "psnakes does not start Ray. Start it with `ray start --head`, and give its address."
        )
    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, ValueError):
        raise RunError(
            f"No Ray cluster answers at {address!r}. "
            "Start one with `ray start --head`, or set cluster.ray_address."
        ) from None
    try:
        yield RayExecutor(ray, timeout)
    finally:
        ray.shutdown()


@dataclass
class RayExecutor:
    """An `Executor` on Ray."""

    ray: ModuleType
    timeout: float

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> None:
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as OnNode

        nodes = [
            node for node in self.ray.nodes() if node["Alive"] and node["Resources"].get("CPU")
        ]
        if not nodes:
            raise RunError("The Ray cluster has no CPUs. Start a node with `ray start --address`.")
        remote = self.ray.remote(num_cpus=0)(function)
        asked = [
            remote.options(scheduling_strategy=OnNode(node["NodeID"], soft=False)).remote(argument)
            for node in nodes
        ]
        for node, answer in zip(nodes, asked, strict=True):
            try:
                problem = self.ray.get(answer, timeout=self.timeout)
            except self.ray.exceptions.RayError as error:
                problem = (
                    f"cannot run psnakes ({describe_error(error)[-200:]}). "
                    "Install the same version there"
                )
            if problem:
                raise InputError(f"The Ray node {node['NodeManagerAddress']} {problem}.")

    def compute(self, graph: Delayed, tick: Tick) -> Any:
        result: Future[Any] = Future()

        def compute() -> None:
            try:
                result.set_result(
                    graph.compute(scheduler=self.ray.util.dask.ray_dask_get, optimize_graph=False)
                )
            except Exception as error:
                result.set_exception(getattr(error, "cause", error))

        threading.Thread(target=compute, daemon=True).start()
        while not wait([result], TICK).done:
            tick()
        try:
            return result.result()
        except self.ray.exceptions.RayError as error:
            raise RunError(f"Ray lost the job ({describe_error(error)[:200]}). {RESUME}") from None
