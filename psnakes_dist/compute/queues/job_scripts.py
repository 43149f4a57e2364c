"""Job scripts, by dask-jobqueue, from our settings and the user's own jobqueue.yaml."""

import math
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import dask
from dask.utils import parse_bytes

from psnakes_dist.compute.blas import ONE_THREAD
from psnakes_dist.compute.schedulers import LOOPBACK
from psnakes_dist.errors import InputError
from psnakes_dist.plan.compute import Compute, QueueJob

if TYPE_CHECKING:
    from dask_jobqueue.core import Job

# Of the wall time: when workers retire, give or take the stagger that keeps them from all going.
LIFETIME, STAGGER = 0.85, 0.05
MEMORY_PER_CORE = 2e9  # bytes
_TLS_FLAGS = {
    "tls_ca_file": "--tls-ca-file",
    "tls_client_cert": "--tls-cert",
    "tls_client_key": "--tls-key",
}


@dataclass(frozen=True)
class Scripts:
    """What the jobs of a run on a queue execute."""

    compute: Compute
    log_folder: str | None = None

    @property
    def job(self) -> QueueJob:
        assert self.compute.job is not None
        return self.compute.job

    @property
    def interface(self) -> str | None:
        return self.job.interface or (None if self.job.host else self.users("interface"))

    @property
    def on_loopback(self) -> bool:
        return not self.interface and self.job.host in (None, LOOPBACK, "localhost")

    @property
    def python(self) -> str:
        return self.users("python") or shlex.quote(sys.executable)

    @property
    def logs(self) -> str | None:
        """Directives take no quoting, so a path with special characters cannot go in one."""
        own = self.log_folder
        plain = own and shlex.quote(own) == own and "%" not in own
        return self.users("log-directory") or (own if plain else None)

    def users(self, *keys: str) -> Any:
        """The first of these keys that has a value in jobqueue.yaml."""
        self._job_class()  # its import loads the defaults
        values = (dask.config.get(f"jobqueue.{self.job.system}.{key}", None) for key in keys)
        return next(filter(None, values), None)

    def for_workers(self, address: str, name: str) -> str:
        """A job of workers that retire before its wall time."""
        lifetime, stagger = (f"{share * self.job.walltime:.1f}s" for share in (LIFETIME, STAGGER))
        retiring = ["--lifetime", lifetime.replace(".0s", "s"), "--lifetime-stagger", stagger]
        return str(self._made(address, name, retiring).job_script())

    def for_command(self, command: str) -> str:
        """The same request and prologue, for another command."""
        made = self._made("", "psnakes")
        lines = [made.shebang, "", made.job_header, *self._prologue(), f"exec {command}", ""]
        return "\n".join(lines)

    def worker_command(self, address: str, name: str) -> str:
        """For workers that last as long as the job that starts them."""
        return str(self._made(address, name).job_script()).splitlines()[-1]

    def _made(self, address: str, name: str, arguments: Sequence[str] = ()) -> "Job":
        job, memory = self.job, self._memory()
        minutes = math.ceil(job.walltime / 60)
        options: dict[str, object] = {
            "queue": job.queue,
            "account" if job.system in ("slurm", "pbs") else "project": job.account,
            "walltime": f"{minutes // 60:02}:{minutes % 60:02}" + ":00" * (job.system != "lsf"),
            "cores": job.cores,
            "processes": job.cores,
            "memory": memory,
            "interface": self.interface or "",
            "job_name": "psnakes",
            "python": self.python,
            "log_directory": self.logs,
            "job_script_prologue": self._prologue(),
            "job_extra_directives": self._directives(),
            "worker_extra_args": [*arguments, *self._worker_arguments()],
        }
        if job.system == "sge":
            theirs = self.users("resource-spec") or ""
            per_slot = f"mem_free={math.ceil(memory / job.cores / 2**20)}M"
            options["resource_spec"] = (
                theirs if "mem" in theirs else f"{per_slot},{theirs}".strip(",")
            )
        return self._job_class()(address, name=name, **options)

    def _memory(self) -> int:
        if self.job.memory:
            return parse_bytes(self.job.memory)
        if theirs := self.users("memory"):
            return (
                parse_bytes(theirs) * self.job.cores // int(self.users("cores") or self.job.cores)
            )
        return int(MEMORY_PER_CORE * self.job.cores)

    def _prologue(self) -> list[str]:
        threads = (f"export {name}={value}" for name, value in ONE_THREAD.items())
        return [*self._listed("job-script-prologue", "env-extra"), *self.job.prologue, *threads]

    def _directives(self) -> list[str]:
        job = self.job
        given = [*self._listed("job-extra-directives", "job-extra"), *job.directives]
        if job.system != "sge":
            return given
        # SGE gives one slot without a parallel environment, and runs csh unless told otherwise.
        needed = ["-S /bin/bash", *[f"-pe smp {job.cores}"] * (job.cores > 1)]
        flags = re.findall(r"(?<!\S)-\w+", " ".join(given))
        return [directive for directive in needed if directive.split()[0] not in flags] + given

    def _worker_arguments(self) -> list[str]:
        arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if self.on_loopback:
            arguments += ["--host", LOOPBACK]
        if self.compute.tls:
            arguments += ["--protocol", "tls"]
            for name, path in self.compute.tls.items():
                arguments += [_TLS_FLAGS[name], shlex.quote(str(path))]
        return [*arguments, *self._listed("worker-extra-args", "extra")]

    def _listed(self, *keys: str) -> list[str]:
        value = self.users(*keys) or []
        return [value] if isinstance(value, str) else list(map(str, value))

    def _job_class(self) -> "type[Job]":
        system = self.job.system
        try:
            return getattr(import_module(f"dask_jobqueue.{system}"), f"{system.upper()}Job")
        except ImportError:
            raise InputError(
                f"The cluster {system} needs the hpc extra: pip install '.[hpc]'."
            ) from None
