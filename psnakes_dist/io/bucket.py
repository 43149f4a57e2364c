"""Objects in an S3 bucket, by their URLs. No URL is ever taken for a pattern."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from psnakes_dist.errors import RESUME, InputError, RunError, describe_error

if TYPE_CHECKING:
    from s3fs import S3FileSystem

T = TypeVar("T")
AT_ONCE = 32  # requests
# The replies to a write that must be the first: another is under way, or has been made.
TAKEN = (409, 412)
# Seconds for which a service that has answered before is tried again: a link may come back.
PATIENCE = 120.0
_has_answered: set["S3FileSystem"] = set()


class BucketError(RunError):
    """The service refused a request, or could not be reached."""


class UnreachableError(BucketError):
    """The second of those, which may be true of this host alone."""


class ObjectVersion(NamedTuple):
    """The same on every host."""

    tag: str
    size: int
    modified: str


def read(url: str, start: int | None = None, end: int | None = None) -> bytes:
    """An object's bytes, or a slice of them. Raises FileNotFoundError."""
    return _asking(url, lambda s3: s3.cat_file(url, start=start, end=end))


def read_ranges(url: str, starts: list[int], ends: list[int]) -> list[bytes]:
    """Many slices at once."""

    def read_all(s3: "S3FileSystem") -> list[bytes]:
        parts = s3.cat_ranges([url] * len(starts), starts, ends, batch_size=AT_ONCE)
        for error in (own for own in parts if isinstance(own, Exception)):
            raise error
        return parts

    return _asking(url, read_all)


def version_of(url: str) -> ObjectVersion | None:
    """None if there is no such object."""
    try:
        facts = _call("head_object", url) if "/" in url.removeprefix("s3://") else None
    except FileNotFoundError:
        return None
    return facts and ObjectVersion(
        facts["ETag"], facts["ContentLength"], str(facts["LastModified"])
    )


def exists(url: str) -> bool:
    """Whether there is an object, a folder of them, or a bucket."""
    return _asking(url, lambda s3: s3.exists(url))


def require_bucket(url: str) -> None:
    """Raise an InputError unless the bucket of this URL is there."""
    name = url.removeprefix("s3://").partition("/")[0]
    try:
        _asking(url, lambda s3: s3.call_s3("head_bucket", Bucket=name))
    except FileNotFoundError:
        raise InputError(
            f"There is no bucket {name}. Create it, or check its name and AWS_ENDPOINT_URL."
        ) from None
    except BucketError:  # the next request will say why, unless only this one is not allowed
        pass


def names(url: str) -> list[str]:
    """What a folder holds."""
    return [own.rstrip("/").rpartition("/")[2] for own in _asking(url, lambda s3: s3.ls(url))]


def objects_under(url: str) -> list[str]:
    """The URLs of all that a folder holds, at any depth."""
    return [f"s3://{own}" for own in _asking(url, lambda s3: s3.find(url))]


def write(url: str, content: bytes, exclusive: bool) -> None:
    """With `exclusive`, raise FileExistsError if the name is taken."""

    def put(s3: "S3FileSystem") -> None:
        try:
            s3.pipe_file(url, content, mode="create" if exclusive else "overwrite")
        except OSError as error:
            reply = getattr(error.__cause__, "response", {}).get("ResponseMetadata", {})
            if exclusive and reply.get("HTTPStatusCode") in TAKEN:
                raise FileExistsError(url) from None
            raise

    _asking(url, put)


def upload(path: Path, url: str) -> None:
    """Copy a local file into the bucket."""
    _asking(url, lambda s3: s3.put_file(str(path), url))


def begin_upload(url: str) -> str:
    """The key of an upload in parts. The object appears, or is replaced, only at its end."""
    return _call("create_multipart_upload", url)["UploadId"]


def upload_part(url: str, key: str, part: int, content: bytes) -> str:
    """Returns the part's tag. They count from 0, and all but the last need 5 MiB."""
    return _call("upload_part", url, UploadId=key, PartNumber=part + 1, Body=content)["ETag"]


def end_upload(url: str, key: str, tags: Sequence[str]) -> None:
    """Join the parts that have these tags."""
    parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]
    _call("complete_multipart_upload", url, UploadId=key, MultipartUpload={"Parts": parts})


def abort_upload(url: str, key: str) -> None:
    """Remove its parts."""
    _call("abort_multipart_upload", url, UploadId=key)


def remove(url: str) -> None:
    """Not by `rm`, which would take run[1] for a pattern that matches run1."""
    with ThreadPoolExecutor(AT_ONCE) as pool:
        list(pool.map(lambda own: _call("delete_object", own), objects_under(url)))


def _call(method: str, url: str, **arguments: object) -> Any:
    name, _, key = url.removeprefix("s3://").partition("/")
    return _asking(url, lambda s3: s3.call_s3(method, Bucket=name, Key=key, **arguments))


def _asking(url: str, request: Callable[["S3FileSystem"], T]) -> T:
    s3, deadline = _service(os.getpid()), time.monotonic() + PATIENCE
    from aiohttp import ClientError
    from botocore.exceptions import ConnectionError as NoConnection
    from botocore.exceptions import HTTPClientError

    while True:
        try:
            result = request(s3)
        except (FileNotFoundError, FileExistsError):
            _has_answered.add(s3)
            raise
        except (NoConnection, HTTPClientError, ClientError, ConnectionError, TimeoutError) as error:
            if s3 in _has_answered and time.monotonic() < deadline:
                time.sleep(1)
                continue
            forget_service()
            raise UnreachableError(
                f"S3 does not answer for {url} ({describe_error(error)[:200]}). Check "
                f"AWS_ENDPOINT_URL and the network, here and on the workers. {RESUME}"
            ) from None
        except Exception as error:
            forget_service()
            raise BucketError(
                f"S3 failed on {url} ({describe_error(error)[:200]}). Check the endpoint, and that "
                f"the credentials have not expired, here or on a worker. {RESUME}"
            ) from None
        _has_answered.add(s3)
        return result


def forget_service() -> None:
    """The next request reads the endpoint and the credentials anew, which may have been renewed."""
    _service.cache_clear()
    _has_answered.clear()


@cache
def _service(_process: int) -> "S3FileSystem":
    try:
        from s3fs import S3FileSystem
    except ImportError:
        raise InputError("An s3:// URL needs the s3 extra: pip install '.[s3]'.") from None
    return S3FileSystem(
        use_listings_cache=False,
        skip_instance_cache=True,
        config_kwargs={"max_pool_connections": AT_ONCE},
    )
