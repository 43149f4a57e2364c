"""How far a run has come."""

import time
from dataclasses import asdict, dataclass, field
from typing import Literal

from psnakes_dist.compute.liveness import Condition, condition_of
from psnakes_dist.rounding import duration
from psnakes_dist.store.folder import Folder, Record
from psnakes_dist.store.jobs import State, failures, latest_job
from psnakes_dist.store.manifest import read_manifest
from psnakes_dist.store.shards import finished_patches

Stage = Literal["starting", "detecting", "merging", "finished"]


@dataclass(frozen=True)
class Status:
    """A run as its store shows it."""

    state: State
    stage: Stage
    patches: int
    done: int
    failed: int
    seconds_elapsed: float
    seconds_left: float | None
    message: str
    failures: dict[int, str] = field(default_factory=dict)
    waiting: str = ""  # for what, if the job is running and can do no work

    def as_mapping(self) -> Record:
        return asdict(self)

    def __getitem__(self, key: str) -> object:
        """As in the JSON of `psnakes status`."""
        return self.as_mapping()[key]

    def __str__(self) -> str:
        left = f", about {duration(self.seconds_left)} left" if self.seconds_left else ""
        left = f", waiting for {self.waiting}" if self.waiting else left
        return (
            f"{self.state} ({self.stage}): {self.done} of {self.patches} patches done, "
            f"{self.failed} failed{left}"
        )


def read_status(folder: Folder) -> Status:
    """From the store, and from whatever the latest job runs on."""
    job = latest_job(folder)
    patches = 0 if job and folder.read_record() is None else read_manifest(folder).patches
    state, waiting, message = condition_of(job) if job else Condition("interrupted")
    if state != "running" and latest_job(folder) != job:  # its driver has just handed on
        return read_status(folder)
    record, start, ending = ((job.read(part) or {}) if job else {} for part in ("", "start", "end"))
    done, failed = finished_patches(folder), failures(folder)
    now = time.time()
    last_sign = ending or (job.read("beat") if job else None) or record
    until: float = now if state == "running" else last_sign.get("time", now)
    left, made = max(patches - done - len(failed), 0), done - start.get("done_before", 0)
    moving = state == "running" and not waiting
    pace = (now - start["time"]) / made if moving and start and made > 0 else None
    under_way: Stage = "detecting" if left else "merging"
    return Status(
        state,
        "finished" if state == "done" else under_way if start else "starting",
        patches,
        done,
        len(failed),
        round(until - record.get("time", until), 1),
        0.0 if state == "done" else None if pace is None else round(left * pace, 1),
        message,
        failed,
        waiting,
    )
