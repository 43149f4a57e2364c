"""How often a job has begun a piece of work, and not come back from it.

A task that kills its worker can report nothing. The mark that it leaves tells the next try.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

from psnakes_dist.store.folder import STORE
from psnakes_dist.store.jobs import Job

MOST_TRIES = 3  # a worker may also die of something else
_one_suspect = threading.Lock()


class FatalWorkError(Exception):
    """The worker died, or was taken away, on every try."""


@contextmanager
def trying(job: Job, piece: object) -> Iterator[None]:
    name = f"{STORE}/jobs/{job.number}/tries-{piece}"
    before = len(job.folder.read(name) or b"")
    if before >= MOST_TRIES:
        raise FatalWorkError
    # Threads die together. Suspects take turns, so that only the guilty one dies again.
    with _one_suspect if before else nullcontext():
        job.folder.write(name, b"|" * (before + 1))
        try:
            yield
        finally:
            with suppress(OSError):
                job.folder.remove(name)
