"""Whether a job that has not ended is still being worked on."""

import hashlib
import os
import socket
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypedDict

import psutil

from psnakes_dist.compute.executor import Sign
from psnakes_dist.compute.queues.queue_commands import unended
from psnakes_dist.store.folder import Record
from psnakes_dist.store.jobs import Job, State

SILENCE = 90.0  # seconds without a sign of life before a job on another machine counts as dead
LISTING_AGE = 10.0  # seconds for which the queue is not asked again


class Process(TypedDict):
    machine: str
    pid: int
    born: float


class Condition(NamedTuple):
    state: State
    waiting: str = ""
    message: str = ""


def state_of(job: Job) -> State:
    """The state of `condition_of`."""
    return condition_of(job).state


def condition_of(job: Job) -> Condition:
    """How a job has ended; or else whether it is alive, and what it waits for."""
    ending = job.read("end")
    sign = Sign(False) if ending else _sign_of(job)
    if sign.alive:
        return Condition("running", sign.waiting)
    ending = ending or job.read("end")  # it may have ended while we asked
    if ending:
        return Condition(ending["state"], message=ending.get("message", ""))
    return Condition("interrupted", message=sign.message)


def _sign_of(job: Job) -> Sign:
    record, detached, queued, driver = map(job.read, ("", "detached", "queued", "driver"))
    owner = record and (detached or driver or record).get("process")
    if not owner:
        return Sign(False)
    if queued and not driver:
        return _sign_in_queue(job, queued)
    lives = _lives(owner)
    if lives is False:
        return Sign(False)
    if detached is not None and _receipt(detached).exists():
        from psnakes_dist.compute.schedulers import ask_after

        if sign := ask_after(detached["address"], detached["tls"], detached["key"]):
            return sign
    last_sign = max((job.read(part) or {}).get("time", 0) for part in ("", "driver", "beat"))
    alive = lives or time.time() - last_sign < SILENCE or (queued and _is_listed(queued))
    return Sign(bool(alive), (job.read("waiting") or {}).get("cause", ""))


def record_detached(job: Job, scheduler: Record) -> None:
    """Store which scheduler carries a job on, and that this user has chosen it."""
    with suppress(OSError):
        (receipt := _receipt(scheduler)).parent.mkdir(parents=True, exist_ok=True)
        receipt.touch()
    job.write("detached", **scheduler)


def _receipt(scheduler: Record) -> Path:
    """A scheduler can run code in its clients, so none is asked on the word of a run folder."""
    name = hashlib.sha256(f"{scheduler['address']} {scheduler['key']}".encode()).hexdigest()
    return Path("~/.cache/psnakes/submitted", name).expanduser()


def _sign_in_queue(job: Job, queued: Record) -> Sign:
    """Of a driver that has not been seen to start."""
    name = f"{queued['system']} job {queued['id']}"
    if _is_listed(queued) is not False:
        return Sign(True, f"{name} to start")
    if job.read("driver"):  # it started while we asked
        return _sign_of(job)
    where = queued["logs"] or "the folder that it was submitted from"
    return Sign(False, message=f"The {name} ended before psnakes started. See its log in {where}.")


def _is_listed(queued: Record) -> bool | None:
    """None if that cannot be known."""
    if not queued["listable"]:
        return None
    moment = int(time.monotonic() / LISTING_AGE)
    ids = _listing(queued["system"], queued["user"], queued["id"], moment)
    return None if ids is None else queued["id"] in ids


@lru_cache(maxsize=1)
def _listing(system: str, user: str, job: str, _moment: int) -> set[str] | None:
    return unended(system, [job], user)


def this_process() -> Process:
    """Enough to tell, from the same machine, whether this process still lives."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")  # noqa: PTH115 (containers may share a name)
    machine = f"{socket.gethostname()} {namespace}".strip()
    return {"machine": machine, "pid": os.getpid(), "born": _age_mark(psutil.Process())}


def _age_mark(process: psutil.Process) -> float:
    """When a process began, in seconds after boot: a clock that is set anew does not move it."""
    return process.create_time() - psutil.boot_time()


def _lives(owner: Process) -> bool | None:
    """None if this process cannot tell."""
    if owner["machine"] != this_process()["machine"]:
        return None
    with suppress(psutil.Error, OSError):
        process = psutil.Process(owner["pid"])
        return (
            process.status() != psutil.STATUS_ZOMBIE
            and abs(_age_mark(process) - owner["born"]) < 1.5
        )
    # Under hidepid, another user's process shows only by refusing a signal.
    return None if _exists(owner["pid"]) else False


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
