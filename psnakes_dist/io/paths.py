"""Paths that may be s3:// URLs, and telling whether what they name has changed."""

import glob
import os
import re
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PosixPath
from typing import Any, Self

from psnakes_dist.errors import InputError
from psnakes_dist.io import bucket

FileVersion = tuple[object, ...]


class BucketPath(PosixPath):
    """An object in a bucket, as it was when this path first asked after it."""

    def __str__(self) -> str:
        return "s3://" + "/".join(self.parts[1:])

    @cached_property
    def version(self) -> bucket.ObjectVersion | None:
        """None if there is no such object."""
        return bucket.version_of(str(self))

    def is_file(self, **_: Any) -> bool:
        return self.version is not None

    def is_dir(self, **_: Any) -> bool:
        return not self.is_file() and bucket.exists(str(self))

    def exists(self, **_: Any) -> bool:
        return self.is_file() or self.is_dir()

    def is_absolute(self) -> bool:
        return True

    def absolute(self) -> Self:
        return self

    def resolve(self, strict: bool = False) -> Self:
        return type(self)(os.path.normpath(self))


def as_path(given: str | os.PathLike[str]) -> Path:
    """A file's path, or an object's. `Path` makes one slash of a URL's two, which does no harm."""
    text = os.fspath(given)
    if not re.match(r"\w+://|(s3|gs|https?|s?ftp):/", text, re.IGNORECASE):
        return Path(text)
    if not re.fullmatch(r"s3://?[\w.-]+(/(?!.*\?.*=).*)?", text):
        # The text is not repeated: it may hold a secret.
        raise InputError(
            "Give a path, or a URL like s3://bucket/name. "
            "Give credentials in the environment, never in the URL."
        )
    return BucketPath(text)


def is_full_path(text: str) -> bool:
    """Whether a value of resolved settings names a file."""
    return text.startswith(("/", "s3://"))


def version_of(path: Path) -> FileVersion:
    """What changes when a file is written or replaced, even if its old date is put back."""
    if not isinstance(path, BucketPath):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    if path.version is None:
        raise FileNotFoundError(f"No such object: {path}")
    return path.version


def size_of(path: Path) -> int:
    """In bytes. Raises FileNotFoundError."""
    return int(version_of(path)[1])  # type: ignore[call-overload]


def is_same_file(path: Path, other: Path) -> bool:
    """`path` exists, and `other` need not."""
    if isinstance(path, BucketPath) or isinstance(other, BucketPath):
        return path == other
    return other.exists() and path.samefile(other)


def matching(pattern: Path) -> list[str]:
    """The files that a full path with wildcards stands for, by name."""
    if not isinstance(pattern, BucketPath):
        return sorted(glob.glob(str(pattern)))  # noqa: PTH207 (the pattern is absolute)
    fixed = re.split(r"[*?[]", str(pattern))[0].rpartition("/")[0]
    return sorted(own for own in bucket.objects_under(fixed) if fnmatchcase(own, str(pattern)))


def require_file(path: Path) -> None:
    """Raise an InputError unless `path` is a file that can be read."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    if not path.is_file():
        if isinstance(path, BucketPath):
            bucket.require_bucket(str(path))
        raise InputError(f"No such file: {path}. Check the path.")
    if not isinstance(path, BucketPath) and not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read. Check its permissions.")
