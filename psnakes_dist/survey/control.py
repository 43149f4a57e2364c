"""Beginning the next job of a run folder, and cancelling it."""

import time

from psnakes_dist.compute.liveness import state_of, this_process
from psnakes_dist.errors import InputError
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.jobs import Job, latest_job
from psnakes_dist.store.manifest import read_manifest


def claim(folder: Folder) -> Job:
    """Begin the next job, unless one is running."""
    latest = latest_job(folder)
    busy = InputError(
        f"Another run is working in {folder.location}. "
        "Wait for it, or stop it with `psnakes cancel`."
    )
    if latest is not None and state_of(latest) == "running":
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


def cancel(folder: Folder) -> bool:
    """Stop the folder's job. Each task ends with the patch in hand. False if none is running."""
    job = latest_job(folder)
    if job is None:
        read_manifest(folder)
    if job is None or state_of(job) != "running":
        return False
    job.end("cancelled")
    return state_of(job) == "cancelled"
