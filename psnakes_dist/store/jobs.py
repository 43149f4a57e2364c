"""Jobs: who is working on a run folder, and which patches they have done or failed.

Each attempt at a run is a numbered job. Only one process can create the next number, and a task
works only while its own job is the latest. So a dead job blocks nothing, and a job that was wrongly
taken for dead stops by itself.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Literal

from psnakes_dist.errors import Message, RunError, describe_error
from psnakes_dist.store.folder import STORE, Folder, Record

State = Literal["running", "done", "cancelled", "interrupted"]
HEARTBEAT = 10.0  # seconds between signs of life
MOST_TRIES = 3  # at one piece of work; a worker may also die of something else
_one_suspect = threading.Lock()


class StoppedError(RunError):
    """The job has ended or been replaced, so this work is not wanted."""


@dataclass(frozen=True)
class Job:
    """One attempt at a run."""

    folder: Folder
    number: int

    def read(self, part: str = "") -> Record | None:
        return self.folder.read_record(self._group(part))

    def write(self, part: str, exclusive: bool = False, **attributes: Any) -> None:
        self.folder.write_record(self._group(part), attributes | {"time": time.time()}, exclusive)

    def may_work(self) -> bool:
        """False once the job has ended, been cancelled or been replaced."""
        ended, successor = self._group("end"), f"jobs/{self.number + 1}"
        return not any(
            self.folder.exists(f"{STORE}/{group}/zarr.json") for group in (ended, successor)
        )

    def require_work(self) -> None:
        """Raise StoppedError unless it `may_work`."""
        if not self.may_work():
            raise StoppedError("The run was stopped.")

    def ending(self) -> Record | None:
        """None while it may work. The state is `replaced` if another job has taken its place."""
        if self.may_work():
            return None
        return self.read("end") or {"state": "replaced"}

    def end(self, state: State, message: str = "") -> None:
        """Record how the job ended, unless that is known already."""
        try:
            self.write("end", exclusive=True, state=state, message=message)
        except FileExistsError:
            pass
        except OSError:
            if self.folder.local:  # on a full disk, an empty record still says that the job is dead
                os.truncate(self.folder / f"{STORE}/{self._group('')}/zarr.json", 0)
            raise

    def stop_for(self, error: BaseException) -> None:
        """Record that `error` interrupted the job, if its folder is there and can be written."""
        cause = "" if isinstance(error, KeyboardInterrupt) else describe_error(error)
        with suppress(Exception):
            if self.folder.exists(f"{STORE}/{self._group('')}/zarr.json"):
                self.end("interrupted", error.with_flags() if isinstance(error, Message) else cause)

    def _group(self, part: str) -> str:
        return f"jobs/{self.number}/{part}".rstrip("/")


def all_jobs(folder: Folder) -> Iterator[Job]:
    """The latest first."""
    numbers = sorted(int(name) for name in folder.names(f"{STORE}/jobs") if name.isdecimal())
    begun = (n for n in reversed(numbers) if folder.exists(f"{STORE}/jobs/{n}/zarr.json"))
    return (Job(folder, number) for number in begun)


def latest_job(folder: Folder) -> Job | None:
    """None if no job has begun in the folder."""
    return next(all_jobs(folder), None)


def record_failure(job: Job, index: int, cause: str) -> None:
    """Store why a patch has no result."""
    job.folder.write_record(f"failures/{index}", {"cause": cause})


def failures(folder: Folder) -> dict[int, str]:
    """The cause of each patch that failed."""
    patches = sorted(int(name) for name in folder.names(f"{STORE}/failures") if name.isdecimal())
    records = ((patch, folder.read_record(f"failures/{patch}")) for patch in patches)
    return {patch: record["cause"] for patch, record in records if record}


class FatalWorkError(Exception):
    """The worker died, or was taken away, on every try."""


@contextmanager
def counting_tries(job: Job, piece: object) -> Iterator[int]:
    """Around a piece of work: how often the job has begun it, and never come back.

    A task that kills its worker can report nothing. The mark that it leaves tells the next try.
    """
    name, before = _tries(job, piece)
    job.folder.write(name, b"|" * (before + 1))
    try:
        yield before
    finally:
        with suppress(OSError, RunError):
            job.folder.remove(name)


@contextmanager
def trying(job: Job, piece: object, is_suspect: bool = False) -> Iterator[None]:
    """The same, for work that is given up: it raises FatalWorkError after MOST_TRIES."""
    if (before := _tries(job, piece)[1]) >= MOST_TRIES:
        raise FatalWorkError
    # Threads die together. Suspects take turns, so that only the guilty one dies again.
    with _one_suspect if before or is_suspect else nullcontext(), counting_tries(job, piece):
        yield


def _tries(job: Job, piece: object) -> tuple[str, int]:
    """The name of its mark, and the count there."""
    name = f"{STORE}/jobs/{job.number}/tries-{piece}"
    return name, len(job.folder.read(name) or b"")
