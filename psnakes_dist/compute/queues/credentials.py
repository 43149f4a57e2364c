"""TLS credentials that last as long as one scheduler, so that no other user can reach it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Security

from psnakes_dist.errors import InputError


def key_files(folder: Path) -> dict[str, Path]:
    """By the names that Dask gives them. The certificate is its own authority."""
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    return {"tls_ca_file": certificate, "tls_client_cert": certificate, "tls_client_key": key}


@contextmanager
def temporary_credentials(shared_folder: str | None) -> Iterator[dict[str, Path]]:
    """Files that only their owner can read, in a folder that the nodes see; by default at home."""
    try:
        made = Security.temporary()
    except ImportError:
        raise InputError("A queue needs the hpc extra: pip install '.[hpc]'.") from None
    parent = Path(shared_folder or Path.home() / ".cache/psnakes")
    parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix="keys-", dir=parent, ignore_cleanup_errors=True) as folder:
        files = key_files(Path(folder))
        for name, path in files.items():
            path.touch(0o600)
            path.write_text(getattr(made, name))
        yield files
