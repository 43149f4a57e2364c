"""Beginning the next job of a run folder, and cancelling it."""

import time

from psnakes_dist.compute.liveness import state_of, this_process
from psnakes_dist.compute.queues import queue_commands
from psnakes_dist.errors import OUT, InputError, describe_error
from psnakes_dist.io.bucket import BucketError
from psnakes_dist.store.folder import Folder, full_disk_explained
from psnakes_dist.store.jobs import Job, latest_job
from psnakes_dist.store.manifest import read_manifest


def claim(folder: Folder) -> Job:
    """Begin the next job, unless one is running."""
    latest = latest_job(folder)
    if latest is not None and state_of(latest) == "running":
        raise _busy(folder)
    return begin(Job(folder, latest.number + 1 if latest else 1))


def begin(job: Job) -> Job:
    """Create the job, unless another process has."""
    folder = job.folder
    try:
        with full_disk_explained(folder):
            record = {"process": this_process(), "time": time.time()}
            folder.write_record(f"jobs/{job.number}", record, exclusive=True)
            folder.write_record("jobs", {})
    except FileExistsError:
        raise _busy(folder) from None
    except OSError as error:
        raise InputError(
            f"{folder.location} cannot be written ({describe_error(error)}).",
            "Give another {}.",
            OUT,
        ) from None
    except BucketError as error:
        raise InputError(str(error)) from None
    return job


def _busy(folder: Folder) -> InputError:
    return InputError(
        f"Another run is working in {folder.location}. "
        "Wait for it, or stop it with `psnakes cancel`."
    )


def cancel(folder: Folder) -> bool:
    """Stop the folder's job. Each task ends with the patch in hand. False if none is running."""
    job = latest_job(folder)
    if job is None:
        read_manifest(folder)
        return False
    if running := state_of(job) == "running":
        job.end("cancelled")
        # A driver that has started stops by itself, and takes its workers' jobs with it.
        if (queued := job.read("queued")) and not job.read("driver"):
            queue_commands.cancel(queued["system"], [queued["id"]])
    if latest_job(folder) != job:  # its driver has just handed on
        return cancel(folder) or running
    return running and state_of(job) == "cancelled"
