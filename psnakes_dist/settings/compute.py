"""The settings that say where a run is computed. None of them changes its result."""

import re
from typing import Annotated

from pydantic import BeforeValidator, Field, StringConstraints

from psnakes_dist.settings.quantities import FilePath, Seconds
from psnakes_dist.settings.section import Section

QUEUES = ("slurm", "pbs", "sge", "lsf")
# These go into a job script, where anything but a plain word could become a command.
PlainWord = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.,:@/+-]*$")]
Memory = Annotated[str, StringConstraints(pattern=r"^\d+(\.\d+)? ?[kKMGT]i?B$")]


def _lines(given: object) -> object:
    return given.splitlines() if isinstance(given, str) else given


def _directive(given: object) -> object:
    """Without the #SBATCH or the like. A second line would be a command."""
    if not isinstance(given, str):
        return given
    text = re.sub(r"^#(SBATCH|PBS|BSUB|\$)", "", given.strip()).strip()
    if not (text.startswith("-") and text.isprintable()):
        raise ValueError("a directive is one line of the queue's options, like --qos=long")
    return text


Directive = Annotated[str, BeforeValidator(_directive)]


class TlsSettings(Section):
    """Files for a scheduler at a tls:// address, or for the one that a run on a queue starts."""

    ca_file: FilePath
    cert: FilePath
    key: FilePath | None = Field(None, description="Unless it is in the cert file.")


class ComputeSettings(Section):
    """The workers."""

    spec: str = Field(
        "local", description="local, a scheduler's address or file, slurm, pbs, sge, lsf or ray."
    )
    workers: int | None = Field(
        None, ge=1, le=100_000, description="By default one for each core; 4 on a queue."
    )
    threads: int = Field(
        1, ge=1, le=1024, description="Patches that each local worker searches at once."
    )
    timeout: Seconds | None = Field(
        None, description="To wait for a worker: 60 s; 10 min on Ray; 2 h on a queue, or detached."
    )
    tls: TlsSettings | None = None
    ray_address: str = Field("auto", description="Of a Ray cluster that is running.")
    queue: PlainWord | None = Field(None, description="Or partition.")
    account: PlainWord | None = None
    walltime: Seconds = Field(3600.0, description="Of each job. Workers retire before it.")
    cores: int = Field(1, ge=1, le=1024, description="In each job, with one worker on each.")
    memory: Memory | None = Field(None, description="Of each job. By default, 2 GB for each core.")
    adaptive: bool = Field(True, description="Ask for jobs only while there is work for them.")
    host: PlainWord | None = Field(
        None, description="The address at which the queue's nodes reach this machine."
    )
    interface: PlainWord | None = Field(None, description="Or the network to use, like ib0.")
    prologue: Annotated[tuple[str, ...], BeforeValidator(_lines)] = Field(
        (), description="Shell commands that each job runs first."
    )
    directives: Annotated[tuple[Directive, ...], BeforeValidator(_lines)] = Field(
        (), description="Further options for the queue."
    )

    @classmethod
    def from_short_form(cls, given: object) -> object:
        return {"spec": given} if isinstance(given, str) else given
