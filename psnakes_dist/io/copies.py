"""Temporary copies of files, which the processes of one host share and fill as they need.

A copy has no name, so it goes with the last process that holds it, however that ends. The others
find it among the open files in /proc. Where there is no /proc, each process has its own.
"""

import fcntl
import hashlib
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from glob import iglob
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from psnakes_dist.errors import JobInputError, is_disk_full

T = TypeVar("T")
# A process keeps so many files open. One that it has not read for so many seconds is closed when
# it opens another, so that a worker's disk does not fill with the maps of earlier runs.
MOST_OPEN, IDLE = 64, 600.0
_open: dict[object, tuple[Any, float]] = {}  # with the time of its last use, the oldest first
# Also for whoever reads a stream that is kept open, since all its readers share one position.
one_reader = threading.RLock()


def kept_open(key: object, opener: Callable[[], T]) -> T:
    """What `opener` gave for this key, if that has been used of late."""
    # A forked child opens its own, or it would share its parent's position in the file.
    key, now = (key, os.getpid()), time.monotonic()
    with one_reader:
        if key in _open:
            opened = _open.pop(key)[0]
        else:
            for at, (other, (_, used)) in enumerate(reversed(list(_open.items()))):
                if at + 1 >= MOST_OPEN or now - used > IDLE:
                    del _open[other]
            opened = opener()
        _open[key] = opened, now
    return opened


def shared_file(*key: object) -> IO[bytes]:
    """This host's file for a key. It is empty if no process held one."""
    prefix = f"psnakes-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}-"
    # Of two that are made at once, both processes then choose the same.
    descriptor, name = tempfile.mkstemp(prefix=f"{prefix}{time.monotonic_ns():020}-")
    Path(name).unlink()
    own, held = os.fdopen(descriptor, "r+b", buffering=0), []
    for link in iglob("/proc/[0-9]*/fd/*"):  # noqa: PTH207 (there may be ten thousand)
        with suppress(OSError):
            if (other := os.readlink(link).rpartition("/")[2]).startswith(prefix):  # noqa: PTH115
                held.append((other, link))
    for other, link in sorted(held):
        with suppress(OSError):
            stream = Path(link).open("r+b", buffering=0)  # noqa: SIM115 (the caller owns it)
            # Its holder may have given that number to another file since.
            is_same = os.readlink(f"/proc/self/fd/{stream.fileno()}").endswith(other)  # noqa: PTH115
            if is_same and os.fstat(stream.fileno()).st_uid == os.getuid():
                own.close()
                return stream
            stream.close()
    return own


@contextmanager
def locked(copy: IO[bytes]) -> Iterator[None]:
    """One process at a time. On a disk without locks, several may write the same bytes."""
    with suppress(OSError):
        fcntl.flock(copy, fcntl.LOCK_EX)
    try:
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(copy, fcntl.LOCK_UN)


class SparseCopy:
    """`size` bytes, which are filled part by part. A mark for each part follows them."""

    def __init__(self, path: Path, size: int, parts: int, *key: object):
        self.path, self.size, self.stream = path, size, shared_file(str(path), *key)
        with room_explained(path):
            self.stream.truncate(size + parts)
        self._marks = np.memmap(self.stream, "u1", "r", size, parts).view(np.ndarray)

    def lacking(self, parts: np.ndarray) -> np.ndarray:
        """Those of these that are not filled yet, each once and in order."""
        return np.unique(parts[self._marks[parts] == 0])

    def write(self, start: int, content: bytes) -> None:
        """Two processes may fill the same part at once, since they write the same bytes."""
        end, left = start + len(content), memoryview(content)
        with room_explained(self.path):
            while left:
                left = left[os.pwrite(self.stream.fileno(), left, end - len(left)) :]

    def mark(self, first: int, count: int) -> None:
        """Say that some parts are filled."""
        self.write(self.size + first, b"\1" * count)


def runs_of(numbers: np.ndarray, is_break: np.ndarray) -> list[tuple[int, int]]:
    """The start and the stop of each run of rising numbers, given the steps that end one."""
    firsts, lasts = numbers[np.r_[True, is_break]], numbers[np.r_[is_break, True]]
    return list(zip(firsts.tolist(), (lasts + 1).tolist(), strict=True))


def require_room(path: Path, written: int, coming: int) -> None:
    """For the rest of a copy of `path`, in bytes."""
    if coming > shutil.disk_usage(tempfile.gettempdir()).free:
        raise _no_room(path, f"it needs {(written + coming) / 1e6:,.0f} MB")


@contextmanager
def room_explained(path: Path) -> Iterator[None]:
    """Around the writing of a copy of `path`."""
    try:
        yield
    except OSError as error:
        if not is_disk_full(error):
            raise
        raise _no_room(path, error.strerror) from None


def _no_room(path: Path, cause: object) -> JobInputError:
    return JobInputError(
        f"{path} cannot be copied or unpacked in {tempfile.gettempdir()}: {cause}. "
        "Set TMPDIR to a folder with room."
    )
