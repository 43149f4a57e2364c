"""A run folder, on a disk or in an S3 bucket. Every write is whole or absent."""

import errno
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from psnakes_dist.errors import InputError, RunError, is_disk_full

if TYPE_CHECKING:
    from s3fs import S3FileSystem

STORE = "store.zarr"
PARTIAL = ".partial"
DELETED_AT_ONCE = 32  # objects
Record = dict[str, Any]  # as JSON holds it


@dataclass(frozen=True)
class Folder:
    """`location` is an absolute path or an s3:// URL. Names within it use slashes."""

    location: str

    @classmethod
    def at(cls, place: str | os.PathLike[str]) -> "Folder":
        text = os.fspath(place)
        if "://" not in text:
            return cls(str(Path(text).expanduser().resolve()))
        if not re.fullmatch(r"s3://[\w.-]+(/[^?@]*)?", text):
            # The text is not repeated: it may hold a secret.
            raise InputError(
                "The run folder must be a path, or s3://bucket/folder. "
                "Give credentials in the environment, never in the URL."
            )
        return cls(text.rstrip("/"))

    @property
    def local(self) -> bool:
        return "://" not in self.location

    def __truediv__(self, name: str) -> str:
        return f"{self.location}/{name}"

    def read(self, name: str) -> bytes | None:
        try:
            return Path(self / name).read_bytes() if self.local else _s3().cat_file(self / name)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, name: str) -> bool:
        return Path(self / name).exists() if self.local else _s3().exists(self / name)

    def names(self, name: str = "") -> list[str]:
        """What a folder holds; nothing if it is not there."""
        try:
            if self.local:
                return os.listdir(self / name)  # noqa: PTH208 (there may be a million)
            return [entry.rstrip("/").rpartition("/")[2] for entry in _s3().ls(self / name)]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def write(self, name: str, content: bytes, exclusive: bool = False) -> None:
        """With `exclusive`, raise FileExistsError if the name is taken."""
        if not self.local:
            _s3().pipe_file(self / name, content, mode="create" if exclusive else "overwrite")
            return
        with self.building(name, exclusive) as draft:
            draft.write_bytes(content)

    @contextmanager
    def building(self, name: str, exclusive: bool = False) -> Iterator[Path]:
        """A local file to fill, which then takes its place under `name`."""
        import tempfile

        target = Path(self / name) if self.local else Path(tempfile.gettempdir(), Path(name).name)
        draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}{PARTIAL}")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            if not self.local:
                _s3().put_file(str(draft), self / name)
                return
            if not name.startswith(STORE):
                with draft.open("rb") as stream:
                    os.fsync(stream.fileno())
            _move(draft, target, exclusive)
        except OSError as error:
            if is_disk_full(error):
                error.filename = str(target)
            raise
        finally:
            with suppress(OSError):
                draft.unlink()

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            if not self.local:
                # Not by `rm`, which would take run[1] for a pattern that matches run1.
                with ThreadPoolExecutor(DELETED_AT_ONCE) as pool:
                    list(pool.map(_s3().rm_file, _s3().find(self / name)))
            elif (path := Path(self / name)).is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def read_record(self, group: str = "") -> Record | None:
        """The attributes of a Zarr group in the store; None if it is missing or damaged."""
        try:
            return dict(json.loads(self.read(_record_name(group)) or b"")["attributes"])
        except (ValueError, KeyError, TypeError):
            return None

    def write_record(self, group: str, attributes: Record, exclusive: bool = False) -> None:
        """Write a Zarr group by hand, since zarr cannot create one only if it is new."""
        node = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        self.write(_record_name(group), json.dumps(node, indent=1).encode(), exclusive)

    def free_bytes(self) -> float:
        if not self.local:
            return float("inf")
        path = Path(self.location)
        return shutil.disk_usage(
            next(place for place in (path, *path.parents) if place.exists())
        ).free


@contextmanager
def full_disk_explained(folder: Folder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise RunError(
            f"The disk that holds {folder.location} is full ({error.strerror}). "
            "Free some space, then run the same command to resume."
        ) from None


def _record_name(group: str) -> str:
    return "/".join(part for part in (STORE, group, "zarr.json") if part)


def _move(draft: Path, target: Path, exclusive: bool) -> None:
    if exclusive:
        try:
            os.link(draft, target)
            return
        except OSError as error:
            if error.errno == errno.EEXIST:
                raise
            target.touch(exist_ok=False)  # a file system without links
    draft.replace(target)


def _s3() -> "S3FileSystem":
    try:
        from s3fs import S3FileSystem
    except ImportError:
        raise InputError("An s3:// run folder needs the s3 extra: pip install '.[s3]'.") from None
    return S3FileSystem(use_listings_cache=False)
