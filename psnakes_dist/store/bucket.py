"""Objects in an S3 bucket, by their URLs. No URL is ever taken for a pattern."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from psnakes_dist.errors import RESUME, InputError, RunError, describe_error

if TYPE_CHECKING:
    from s3fs import S3FileSystem

DELETED_AT_ONCE = 32  # objects
# The replies to a write that must be the first: another is under way, or has been made.
TAKEN = (409, 412)


class BucketError(RunError):
    """The service refused a request, or could not be reached."""


def read(url: str) -> bytes:
    """An object's bytes. Raises FileNotFoundError."""
    with _service(url) as s3:
        return s3.cat_file(url)


def exists(url: str) -> bool:
    """Whether there is an object, or a folder of them."""
    with _service(url) as s3:
        return s3.exists(url)


def names(url: str) -> list[str]:
    """What a folder holds."""
    with _service(url) as s3:
        return [entry.rstrip("/").rpartition("/")[2] for entry in s3.ls(url)]


def write(url: str, content: bytes, exclusive: bool) -> None:
    """With `exclusive`, raise FileExistsError if the name is taken."""
    with _service(url) as s3:
        try:
            s3.pipe_file(url, content, mode="create" if exclusive else "overwrite")
        except OSError as error:
            reply = getattr(error.__cause__, "response", {}).get("ResponseMetadata", {})
            if exclusive and reply.get("HTTPStatusCode") in TAKEN:
                raise FileExistsError(url) from None
            raise


def upload(path: Path, url: str) -> None:
    """Copy a local file into the bucket."""
    with _service(url) as s3:
        s3.put_file(str(path), url)


def remove(url: str) -> None:
    """Not by `rm`, which would take run[1] for a pattern that matches run1."""
    with _service(url) as s3, ThreadPoolExecutor(DELETED_AT_ONCE) as pool:
        list(pool.map(s3.rm_file, s3.find(url)))


@contextmanager
def _service(url: str) -> Iterator["S3FileSystem"]:
    try:
        from s3fs import S3FileSystem
    except ImportError:
        raise InputError("An s3:// run folder needs the s3 extra: pip install '.[s3]'.") from None
    try:
        yield S3FileSystem(use_listings_cache=False)
    except (FileNotFoundError, FileExistsError):
        raise
    except Exception as error:
        raise BucketError(
            f"S3 failed on {url} ({describe_error(error)[:200]}). Check the endpoint, and that the "
            f"credentials have not expired, here or on a worker. {RESUME}"
        ) from None
