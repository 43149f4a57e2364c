"""A run folder, on a disk or in an S3 bucket. Every write is whole or absent.

NFS remembers for up to a minute that a name was absent, though another machine has since made it.
So an absence is believed only once the folder has been opened, which makes NFS ask again. Not
every mount does, so what is known to have been written is waited for.
"""

import errno
import json
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from psnakes_dist.errors import RunError, is_disk_full
from psnakes_dist.io import bucket
from psnakes_dist.io.paths import as_path

STORE = "store.zarr"
PARTIAL = ".partial"
LAG = 75.0  # seconds that a write may take to show on another machine
Record = dict[str, Any]  # as JSON holds it


@dataclass(frozen=True)
class Folder:
    """`location` is an absolute path or an s3:// URL. Names within it use slashes."""

    location: str

    @classmethod
    def at(cls, place: str | os.PathLike[str]) -> "Folder":
        return cls(str(as_path(place).expanduser().resolve()))

    @property
    def local(self) -> bool:
        return "://" not in self.location

    @property
    def name(self) -> str:
        """Without the folders above it, which are no business of those whom a file is sent to."""
        return self.location.rpartition("/")[2]

    def __truediv__(self, name: str) -> str:
        return f"{self.location}/{name}"

    def read_part(self, name: str, start: int, length: int) -> bytes | None:
        """So many bytes, or fewer at the file's end. A negative `start` counts from there."""
        with suppress(FileNotFoundError):
            if not self.local:
                return bucket.read(self / name, start, start + length or None)
            if self.exists(name):
                with Path(self / name).open("rb") as stream:
                    size = stream.seek(0, os.SEEK_END)
                    stream.seek(max(size + start, 0) if start < 0 else start)
                    return stream.read(length)
        return None

    def read(self, name: str) -> bytes | None:
        try:
            if not self.local:
                return bucket.read(self / name)
            with suppress(FileNotFoundError):
                return Path(self / name).read_bytes()
            return _looked_up_anew(Path(self / name)).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self, name: str) -> bool:
        if not self.local:
            return bucket.exists(self / name)
        return Path(self / name).exists() or _looked_up_anew(Path(self / name)).exists()

    def names(self, name: str = "") -> list[str]:
        """What a folder holds; nothing if it is not there."""
        try:
            if self.local:
                return os.listdir(self / name)  # noqa: PTH208 (there may be a million)
            return bucket.names(self / name)
        except (FileNotFoundError, NotADirectoryError):
            return []

    def write(self, name: str, content: bytes, exclusive: bool = False) -> None:
        """With `exclusive`, raise FileExistsError if the name is taken."""
        try:
            if not self.local:
                bucket.write(self / name, content, exclusive)
                return
            with self.building(name, exclusive) as draft:
                draft.write_bytes(content)
        except FileExistsError:
            # A request whose reply was lost is sent again, and then meets its own write.
            if not exclusive or self.read(name) != content:
                raise

    def copy_in(self, path: Path, name: str) -> None:
        with self.building(name) as draft:
            shutil.copyfile(path, draft)

    @contextmanager
    def building(self, name: str, exclusive: bool = False) -> Iterator[Path]:
        """A local file to fill, which then takes its place under `name`."""
        import tempfile

        target = Path(self / name) if self.local else Path(tempfile.gettempdir(), Path(name).name)
        draft = target.with_name(f".{target.name}.{os.urandom(16).hex()}{PARTIAL}")
        try:
            if not target.parent.is_dir():
                target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            if not self.local:
                bucket.upload(draft, self / name)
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

    @contextmanager
    def scratch(self) -> Iterator["Folder"]:
        """A folder in the store, which all the workers can reach. It goes when the block ends."""
        name = f"{STORE}/scratch-{os.urandom(8).hex()}"
        try:
            yield Folder(self / name)
        finally:
            with suppress(OSError, RunError):
                self.remove(name)

    def rename(self, name: str, new_name: str) -> None:
        if self.local:
            (target := Path(self / new_name)).parent.mkdir(exist_ok=True)
            Path(self / name).replace(target)
        elif (content := self.read(name)) is not None:
            self.write(new_name, content)
            self.remove(name)

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            if not self.local:
                bucket.remove(self / name)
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
    """Turn the error of a full disk or quota into a RunError that names the folder."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise RunError(
            f"The disk that holds {folder.location} is full ({error.strerror}). "
            "Free some space, then run the same command to resume."
        ) from None


def comes_to_show(shows: Callable[[], object], deadline: float | None = None) -> bool:
    """Wait for what another machine is known to have written. False if it never shows."""
    deadline = deadline or time.monotonic() + LAG
    while not shows():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


def _looked_up_anew(path: Path) -> Path:
    for parent in path.parents:
        with suppress(OSError):
            os.close(os.open(parent, os.O_RDONLY | os.O_DIRECTORY))
            break
    return path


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
