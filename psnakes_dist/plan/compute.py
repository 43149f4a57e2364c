"""Where a run is to be computed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from psnakes_dist.settings.compute import QUEUES, ComputeSettings
from psnakes_dist.settings.loading import read_settings, validate

# A run may be someone else's, and may be passed on. So these come only from the user, each time.
NEVER_STORED: dict[str, object] = {"prologue": [], "directives": [], "tls": None}


@dataclass(frozen=True)
class QueueJob:
    """What each job asks of a queue, and how its workers reach the scheduler."""

    system: str  # slurm, pbs, sge or lsf
    queue: str | None
    account: str | None
    walltime: float  # seconds
    cores: int
    memory: str | None
    adaptive: bool
    host: str | None
    interface: str | None
    prologue: tuple[str, ...] = ()
    directives: tuple[str, ...] = ()
    driving: bool = False  # this process is itself one of the jobs


@dataclass(frozen=True)
class Compute:
    """By default, a worker on each core of this machine."""

    spec: str = "local"  # a kind of cluster, or a scheduler's address or file
    workers: int | None = None
    threads: int = 1
    timeout: float | None = None  # seconds to wait for a worker
    tls: Mapping[str, Path] | None = None  # by the names that Dask gives the files
    ray_address: str = "auto"
    job: QueueJob | None = None  # on a queue

    @property
    def kind(self) -> str:
        """local, ray, queue, or scheduler for one that is running already."""
        if self.job is not None:
            return "queue"
        return self.spec if self.spec in ("local", "ray") else "scheduler"


def compute_of(settings: ComputeSettings) -> Compute:
    """The section `cluster`, as plain values."""
    tls = job = None
    if files := settings.tls:
        named = {
            "tls_ca_file": files.ca_file,
            "tls_client_cert": files.cert,
            "tls_client_key": files.key,
        }
        tls = {name: path for name, path in named.items() if path}
    if settings.spec in QUEUES:
        job = QueueJob(
            settings.spec,
            **{key.name: getattr(settings, key.name) for key in fields(QueueJob)[1:-1]},
        )
    return Compute(
        settings.spec,
        settings.workers,
        settings.threads,
        settings.timeout,
        tls,
        settings.ray_address,
        job,
    )


def compute_for(
    stored: Mapping[str, Any], workers: int | None, spec: str | None, file: Path | None = None
) -> Compute:
    """Where to work on a run that has these settings, given the command's flags and its `file`."""
    settings = validate(
        ComputeSettings, stored["cluster"] | NEVER_STORED | {"spec": "local", "workers": None}
    )
    if file is not None:
        settings = validate(
            ComputeSettings, read_settings(file).get("cluster") or {}, file.resolve().parent
        )
    changes = {
        key: value for key, value in (("workers", workers), ("spec", spec)) if value is not None
    }
    return compute_of(validate(ComputeSettings, settings.model_dump(mode="json") | changes))
