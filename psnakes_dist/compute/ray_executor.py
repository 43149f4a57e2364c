"""The same graph on a Ray cluster that the user has started."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

from psnakes_dist.compute.executor import (
    MOST_DEATHS,
    NO_WORKER,
    TICK,
    Argument,
    Patience,
    Size,
    Tick,
    ticking_until,
)
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.errors import RESUME, InputError, RunError, describe_error
from psnakes_dist.store.folder import Record


@contextmanager
def ray_executor(address: str, patience: Patience) -> Iterator["RayExecutor"]:
    """Join a Ray cluster for the block, unless this process has joined one already."""
    try:
        import ray
        import ray.util.dask
    except ImportError:
        raise InputError("The cluster ray needs the ray extra: pip install '.[ray]'.") from None
    if ray.is_initialized():
        yield RayExecutor(ray, patience)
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
        yield RayExecutor(ray, patience)
    finally:
        ray.shutdown()


@dataclass
class RayExecutor:
    """An `Executor` on Ray."""

    ray: ModuleType
    patience: Patience

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> Size:
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy as OnNode

        self.patience.renew()
        # A cluster that scales starts a node once a task asks for a CPU.
        demand = None if self._nodes() else self.ray.remote(num_cpus=1)(lambda: None).remote()
        while not (nodes := self._nodes()):
            self._tick(tick)
            time.sleep(TICK)
        del demand
        remote = self.ray.remote(num_cpus=0)(function)
        asked = [
            remote.options(scheduling_strategy=OnNode(node["NodeID"], soft=False)).remote(argument)
            for node in nodes
        ]
        for node, answer in zip(nodes, asked, strict=True):
            try:
                problem = self.ray.get(answer, timeout=self.patience.timeout)
            except self.ray.exceptions.RayError as error:
                if isinstance(cause := getattr(error, "cause", None), RunError | OSError):
                    raise cause from None
                problem = (
                    f"cannot run psnakes ({describe_error(error)[-200:]}). "
                    "Install the same version there"
                )
            if problem:
                raise InputError(f"The Ray node {node['NodeManagerAddress']} {problem}.")
        return Size()

    def compute(self, graph: FanOut, tick: Tick) -> Any:
        get = partial(self.ray.util.dask.ray_dask_get, ray_remote_args={"max_retries": MOST_DEATHS})
        compute = partial(graph.delayed().compute, scheduler=get, optimize_graph=False)
        self.patience.renew()
        try:
            return ticking_until(compute, partial(self._tick, tick))
        except self.ray.exceptions.RayError as error:
            if not isinstance(
                cause := getattr(error, "cause", error), self.ray.exceptions.RayError
            ):
                raise cause from None
            raise RunError(f"Ray lost the job ({describe_error(cause)[:200]}). {RESUME}") from None

    def _nodes(self) -> list[Record]:
        return [node for node in self.ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]

    def _tick(self, tick: Tick) -> None:
        waiting = "" if self._nodes() else NO_WORKER
        if complaint := self.patience.complaint(waiting):
            raise RunError(complaint)
        tick(waiting)
