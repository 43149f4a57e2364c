"""Jobs: who is working on a run folder, and how far they have come.

Each attempt at a run is a numbered job. Only one process can create the next number, and a task
works only while its own job is the latest. So a dead job blocks nothing, and a job that was wrongly
taken for dead stops by itself.
"""

import os
import socket
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import psutil

from psnakes_dist.errors import InputError
from psnakes_dist.survey.folder import STORE, Folder
from psnakes_dist.survey.manifest import read_manifest

State = Literal["running", "done", "cancelled", "interrupted"]
HEARTBEAT, SILENCE = 10.0, 90.0  # seconds between signs of life, and without one before death


def this_process() -> dict[str, Any]:
    """Enough to tell, from the same machine, whether this process still lives."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")  # noqa: PTH115 (containers may share a name)
    machine = f"{socket.gethostname()} {namespace}".strip()
    return {"machine": machine, "pid": os.getpid(), "born": _age_mark(psutil.Process())}


def _age_mark(process: psutil.Process) -> float:
    """When a process began, in seconds after boot: a clock that is set anew does not move it."""
    return process.create_time() - psutil.boot_time()


@dataclass(frozen=True)
class Job:
    """One attempt at a run."""

    folder: Folder
    number: int

    def read(self, part: str = "") -> dict[str, Any] | None:
        return self.folder.read_record(self._group(part))

    def write(self, part: str, **attributes: Any) -> None:
        self.folder.write_record(self._group(part), attributes | {"time": time.time()})

    def may_work(self) -> bool:
        """False once the job has ended, been cancelled or been replaced."""
        ended, successor = self._group("end"), f"jobs/{self.number + 1}"
        return not any(
            self.folder.exists(f"{STORE}/{group}/zarr.json") for group in (ended, successor)
        )

    def end(self, state: State, message: str = "") -> None:
        """Record how the job ended, unless that is known already."""
        record = {"state": state, "message": message, "time": time.time()}
        try:
            self.folder.write_record(self._group("end"), record, exclusive=True)
        except FileExistsError:
            pass
        except OSError:
            if self.folder.local:  # on a full disk, an empty record still says that the job is dead
                os.truncate(self.folder / f"{STORE}/{self._group('')}/zarr.json", 0)
            raise

    def state(self) -> State:
        ending = self.read("end")
        if ending is None and self._is_alive():
            return "running"
        ending = ending or self.read("end")  # it may have ended while we asked
        return ending["state"] if ending else "interrupted"

    def _is_alive(self) -> bool:
        record, detached = self.read() or {}, self.read("detached")
        keeper = (detached or record).get("process") if record else None
        if keeper is None:
            return False
        same_machine = keeper["machine"] == this_process()["machine"]
        if same_machine and not _lives(keeper):
            return False
        if detached is not None:
            from psnakes_dist.survey.schedulers import holds_task

            if (
                held := holds_task(detached["address"], detached["tls"], detached["key"])
            ) is not None:
                return held
        last_sign = max((self.read(part) or {}).get("time", 0) for part in ("", "beat"))
        return same_machine or time.time() - last_sign < SILENCE

    def _group(self, part: str) -> str:
        return f"jobs/{self.number}/{part}".rstrip("/")


def _lives(keeper: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(keeper["pid"])
        return (
            process.status() != psutil.STATUS_ZOMBIE
            and abs(_age_mark(process) - keeper["born"]) < 1.5
        )
    except psutil.Error:
        return False


def latest_job(folder: Folder) -> Job | None:
    numbers = sorted(int(name) for name in folder.names(f"{STORE}/jobs") if name.isdecimal())
    begun = (n for n in reversed(numbers) if folder.exists(f"{STORE}/jobs/{n}/zarr.json"))
    return next((Job(folder, number) for number in begun), None)


def claim(folder: Folder) -> Job:
    """Begin the next job, unless one is running."""
    latest = latest_job(folder)
    busy = InputError(
        f"Another run is working in {folder.location}. "
        "Wait for it, or stop it with `psnakes cancel`."
    )
    if latest is not None and latest.state() == "running":
        raise busy
    job = Job(folder, latest.number + 1 if latest else 1)
    try:
        folder.write_record(
            f"jobs/{job.number}", {"process": this_process(), "time": time.time()}, exclusive=True
        )
    except FileExistsError:
        raise busy from None
    folder.write_record("jobs", {})
    return job


@dataclass(frozen=True)
class Status:
    """A run as its store shows it."""

    state: State
    stage: Literal["starting", "detecting", "merging", "finished"]
    patches: int
    done: int
    failed: int
    seconds_elapsed: float
    seconds_left: float | None
    message: str
    failures: dict[int, str] = field(default_factory=dict)

    def as_mapping(self) -> dict[str, Any]:
        return asdict(self)


def finished_patches(folder: Folder) -> int:
    return sum(
        name.startswith("c.") and name.endswith(".0") for name in folder.names(f"{STORE}/summaries")
    )


def record_failure(job: Job, index: int, cause: str) -> None:
    job.folder.write_record(f"failures/{index}", {"cause": cause})


def failures(folder: Folder) -> dict[int, str]:
    """The cause of each patch that failed."""
    patches = sorted(int(name) for name in folder.names(f"{STORE}/failures") if name.isdecimal())
    records = ((patch, folder.read_record(f"failures/{patch}")) for patch in patches)
    return {patch: record["cause"] for patch, record in records if record}


def read_status(folder: Folder) -> Status:
    job = latest_job(folder)
    patches = 0 if job and folder.read_record() is None else read_manifest(folder).patches
    state = job.state() if job else "interrupted"
    record, start, ending = ((job.read(part) or {}) if job else {} for part in ("", "start", "end"))
    done, failed = finished_patches(folder), failures(folder)
    now = time.time()
    until = (
        now
        if state == "running"
        else ending.get("time", ((job and job.read("beat")) or record).get("time", now))
    )
    left, made = max(patches - done - len(failed), 0), done - start.get("done_before", 0)
    pace = (now - start["time"]) / made if state == "running" and start and made > 0 else None
    return Status(
        state,
        "finished"
        if state == "done"
        else "starting"
        if not start
        else "detecting"
        if left
        else "merging",
        patches,
        done,
        len(failed),
        round(until - record.get("time", until), 1),
        0.0 if state == "done" else None if pace is None else round(left * pace, 1),
        ending.get("message", ""),
        failed,
    )


def cancel(folder: Folder) -> bool:
    """Stop the folder's job. Each task ends with the patch in hand. False if none is running."""
    job = latest_job(folder)
    if job is None:
        read_manifest(folder)
    if job is None or job.state() != "running":
        return False
    job.end("cancelled")
    return job.state() == "cancelled"
