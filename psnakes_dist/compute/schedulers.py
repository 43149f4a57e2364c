"""A Dask scheduler that is running already."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Client, Security

from psnakes_dist.compute.executor import Sign
from psnakes_dist.compute.supervisor import sign_of
from psnakes_dist.errors import InputError, RunError
from psnakes_dist.io.paths import require_file
from psnakes_dist.plan.compute import Compute

LOOPBACK = "127.0.0.1"
CONNECT_TIMEOUT, ASK_TIMEOUT = 15.0, 3.0  # seconds


@contextmanager
def remote_client(compute: Compute) -> Iterator[Client]:
    """A client of the scheduler that `compute` names."""
    address, tls = scheduler_address(compute.spec), tls_files(compute)
    try:
        client = _connect(address, tls, min(compute.timeout or CONNECT_TIMEOUT, CONNECT_TIMEOUT))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RunError(
            f"No scheduler answers at {address} "
            f"({' '.join(str(error.__cause__ or error).split())[:200]}). "
            "Check that it is running, the address, and cluster.tls."
        ) from None
    with client:
        yield client


def scheduler_address(spec: str) -> str:
    """The address that `spec` is, or that the scheduler file `spec` holds."""
    if "@" in spec and not Path(spec).is_file():
        raise InputError("A scheduler's address takes no user or password. Use cluster.tls.")
    if "://" in spec or spec.rpartition(":")[2].isdecimal():
        return spec
    try:
        return str(json.loads(Path(spec).expanduser().read_text())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"The cluster {spec!r} is not local, slurm, pbs, sge, lsf or ray, nor a scheduler's "
            "address like tcp://host:8786, nor a scheduler file."
        ) from None


def tls_files(compute: Compute) -> dict[str, str] | None:
    """The paths of the TLS files by Dask's names for them. They must be readable."""
    if compute.tls is None:
        return None
    for path in compute.tls.values():
        require_file(path)
    return {name: str(path) for name, path in compute.tls.items()}


def ask_after(address: str, tls: dict[str, str] | None, key: str) -> Sign | None:
    """What a scheduler knows of a detached graph. None if it cannot be asked."""
    try:
        with _connect(address, tls, ASK_TIMEOUT) as client:
            return Sign(*client.run_on_scheduler(sign_of, key))
    except Exception:
        return None


def _connect(address: str, tls: dict[str, str] | None, timeout: float) -> Client:
    security = Security(require_encryption=True, **tls) if tls else None
    return Client(address, security=security, timeout=timeout, set_as_default=False)
