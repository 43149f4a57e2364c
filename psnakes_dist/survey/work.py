"""What all the tasks of a job share, and the check that a worker can do it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from psnakes_dist.compute.executor import Size
from psnakes_dist.errors import RunError, describe_error, is_disk_full
from psnakes_dist.io.bucket import UnreachableError
from psnakes_dist.io.fetching import shared_among
from psnakes_dist.io.paths import as_path, size_of
from psnakes_dist.plan.plan import Plan
from psnakes_dist.plan.request import with_learnt
from psnakes_dist.store.epochs import EpochStore
from psnakes_dist.store.folder import STORE, comes_to_show, full_disk_explained
from psnakes_dist.store.inputs import Inputs
from psnakes_dist.store.jobs import (
    HEARTBEAT,
    Job,
)
from psnakes_dist.store.manifest import stored_digest
from psnakes_dist.store.store import Store
from psnakes_dist.survey.beams.rounds import Learning
from psnakes_dist.survey.epochs.mean import Epochs
from psnakes_dist.survey.patch.site import Site
from psnakes_dist.version import DETECTOR, VERSION

if TYPE_CHECKING:
    from psnakes_dist.survey.reduce.reduction import Reduction

# What is written once the catalogue stands.
Finisher = Callable[["Reduction"], None]
LARGER = "Give the workers more memory, or on a queue more cluster.walltime."
_last_beat: dict[Job, float] = {}


@dataclass(frozen=True)
class Work:
    """What every task of a job needs: paths, and a few numbers about them."""

    plan: Plan
    store: Store
    job: Job
    inputs: Inputs
    finisher: Finisher | None = None
    cluster: Size = field(default_factory=Size)  # as the job begins
    version: str = VERSION
    detector: int = DETECTOR
    _with_beams: dict[str, "Work"] = field(default_factory=dict, compare=False)

    def with_beams(self, learning: Learning) -> "Work":
        """It is made once in each process, since a plan keeps what it has worked out."""
        if self.plan.learnt is not None:
            return self
        if (key := learning.key) not in self._with_beams:
            plan = self.inputs.reading(lambda: with_learnt(self.plan, learning.beams))
            store = Store(self.store.folder, self.store.manifest.with_beams_of(plan))
            self._with_beams[key] = replace(self, plan=plan, store=store, _with_beams={})
        return self._with_beams[key]

    def epochs_in(self, index: int) -> Epochs:
        site = Site(self.plan.layout, index)
        return Epochs(self.plan, site, EpochStore(self.store), self.inputs, self.job)


def check_version(work: Work) -> str:
    """How this worker's psnakes differs from the client's; empty if it does not."""
    if work.version != VERSION:
        return f"has psnakes {VERSION}, not {work.version}. Install the same version there"
    if work.detector != DETECTOR:
        return f"has detector {DETECTOR}, not {work.detector}. Install the same psnakes there"
    return ""


def check_worker(work: Work) -> str:
    """What keeps this worker from doing the job; empty if nothing does."""
    if problem := check_version(work):
        return problem
    folder, manifest = work.job.folder, work.store.manifest
    for name, stored in manifest.inputs.items():
        if not (path := as_path(name)).is_file():
            return (
                f"cannot see the input {path}. Put it in a bucket that the workers know of, or on "
                "a shared disk under the same path"
            )
        if size_of(path) != stored["size"]:
            return f"sees another file at {path}. If it was changed, put it back"
    try:
        seen = folder.exists(STORE) and comes_to_show(
            lambda: stored_digest(folder) == manifest.digest
        )
        if seen:
            work.job.write("beat")
    except Exception as error:
        if isinstance(error, RunError) or (isinstance(error, OSError) and is_disk_full(error)):
            raise
        return (
            f"cannot use the run folder {folder.location} ({describe_error(error)}). "
            "Check its access"
        )
    return (
        ""
        if seen
        else (f"cannot see the run folder {folder.location}. Put it on a shared disk, or on S3")
    )


@contextmanager
def stopping_the_job(work: Work) -> Iterator[None]:
    """Check the worker and give a sign of life now and then. An error here is the whole job's."""
    try:
        with full_disk_explained(work.job.folder), shared_among(work.cluster.hosts):
            due = time.monotonic() - _last_beat.get(work.job, -HEARTBEAT) >= HEARTBEAT
            if due and work.job.may_work():
                if problem := check_worker(work):
                    raise RunError(f"A worker {problem}.")
                _last_beat[work.job] = time.monotonic()
            yield
    except UnreachableError:
        raise  # if it is this host that is cut off, the others go on
    except Exception as error:
        work.job.stop_for(error)
        raise
