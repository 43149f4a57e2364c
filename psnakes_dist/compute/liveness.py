"""Whether a job that has not ended is still being worked on."""

import os
import socket
import time
from contextlib import suppress
from typing import TypedDict

import psutil

from psnakes_dist.store.jobs import Job, State

SILENCE = 90.0  # seconds without a sign of life before a job on another machine counts as dead


class Process(TypedDict):
    machine: str
    pid: int
    born: float


def state_of(job: Job) -> State:
    ending = job.read("end")
    if ending is None and _is_alive(job):
        return "running"
    ending = ending or job.read("end")  # it may have ended while we asked
    return ending["state"] if ending else "interrupted"


def _is_alive(job: Job) -> bool:
    record, detached = job.read() or {}, job.read("detached")
    keeper = (detached or record).get("process") if record else None
    if keeper is None:
        return False
    same_machine = keeper["machine"] == this_process()["machine"]
    if same_machine and not _lives(keeper):
        return False
    if detached is not None:
        from psnakes_dist.compute.schedulers import holds_task

        if (held := holds_task(detached["address"], detached["tls"], detached["key"])) is not None:
            return held
    last_sign = max((job.read(part) or {}).get("time", 0) for part in ("", "beat"))
    return same_machine or time.time() - last_sign < SILENCE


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


def _lives(keeper: Process) -> bool:
    try:
        process = psutil.Process(keeper["pid"])
        return (
            process.status() != psutil.STATUS_ZOMBIE
            and abs(_age_mark(process) - keeper["born"]) < 1.5
        )
    except psutil.Error:
        return False
