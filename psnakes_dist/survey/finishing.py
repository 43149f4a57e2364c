"""The tasks after the search: the merge, the pieces of any maps, and the catalogue."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from psnakes_dist.compute.blas import one_blas_thread
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.errors import RESUME, RunError
from psnakes_dist.store.folder import Folder, Record, comes_to_show
from psnakes_dist.store.jobs import MOST_TRIES, FatalWorkError, StoppedError, trying
from psnakes_dist.store.outputs import CATALOGUE, outputs_of
from psnakes_dist.store.writing.drafts import Draft, Receipt, job_drafts
from psnakes_dist.survey.beams.rounds import Learning
from psnakes_dist.survey.maps.outputs import OutputMaps, output_pieces
from psnakes_dist.survey.patch.pipeline import timed
from psnakes_dist.survey.tasks import STAGES, Searched
from psnakes_dist.survey.work import LARGER, Work, stopping_the_job

if TYPE_CHECKING:  # only the workers that merge need these modules
    from psnakes_dist.survey.reduce.reduction import Reduction

T = TypeVar("T")
Receipts = dict[str, Receipt]  # by the file's name
MAPPED = "mapped"  # the record of a job whose maps stand


class Merged(NamedTuple):
    """What the tasks that write maps need of the merge."""

    learning: Learning
    searched: Searched
    maps: OutputMaps | None = None  # None if they need no writing
    drafts: dict[str, Draft] = {}  # noqa: RUF012 (by the file's name)


class Outcome(NamedTuple):
    """What the last task has written, which the client may not see there at once."""

    ending: Record
    checksum: int  # of the catalogue


def with_finish(search: FanOut, work: Work) -> FanOut:
    """The graph of a search whose tasks give `Searched`, with all that follows it."""
    if not (pieces := output_pieces(work.plan)):
        return search._replace(gather=finish)
    merged = search._replace(gather=merge)
    return FanOut(write_maps, work, pieces, finish_with_maps, merged, search.warm_up)


def finish(work: Work, learning: Learning, batches: list[Searched]) -> Outcome:
    """Merge the patches, and write the catalogue and whatever else was asked for."""

    def step() -> None:
        own, searched = work.with_beams(learning), _joined(batches)
        _write_catalogue(own, _merged(own, searched), searched)

    _attempt(step, work, "merge")
    return _outcome(work)


def merge(work: Work, learning: Learning, batches: list[Searched]) -> Merged | None:
    """The same in a run with maps, as far as those need it. None if the job has stopped."""

    def step() -> Merged:
        own, searched = work.with_beams(learning), _joined(batches)
        if work.job.read(MAPPED):  # the last task has lost its worker since
            return Merged(learning, searched)
        reduction, names = _merged(own, searched), chain(*own.plan.map_names.values())
        is_searched = reduction.coverage["searched"].sum(axis=1) > 0
        maps = OutputMaps.of(own.plan, reduction.rows[reduction.kept()], is_searched)
        return Merged(
            learning, replace(searched, holes={}), maps, job_drafts(work.job, list(names))
        )

    return _attempt(step, work, "merge")


def write_maps(work: Work, merged: Merged | None, band: int, piece: int) -> Receipts | None:
    """One piece of each map in a band's pixels."""

    def step() -> Receipts:
        if not (merged and (maps := merged.maps)) or work.job.read(MAPPED):
            return {}
        own = work.with_beams(merged.learning)
        contents = work.inputs.reading(lambda: maps.piece(own.plan, own.store, band, piece))
        work.job.require_work()
        return {name: merged.drafts[name].write(piece, part) for name, part in contents.items()}

    return _attempt(step, work, f"map piece {band}.{piece}")


def finish_with_maps(work: Work, merged: Merged, pieces: list[Receipts]) -> Outcome:
    """Put the maps in place, and then write the catalogue."""
    from psnakes_dist.survey.reduce.writing import reduced_when_shown

    def step() -> None:
        if not work.job.read(MAPPED):
            for name, draft in merged.drafts.items():
                outputs_of(draft.folder).finish(draft, [own[name] for own in pieces if name in own])
            work.job.write(MAPPED)
        own, searched = work.with_beams(merged.learning), merged.searched
        with timed(searched.seconds, "merging"):
            reduction = reduced_when_shown(own.store, set(searched.stored))
        _write_catalogue(own, reduction, searched)

    _attempt(step, work, "catalogue")
    return _outcome(work)


def catalogue_checksum(folder: Folder) -> int:
    """By which a client knows that it sees the catalogue that the merge wrote."""
    return zlib.crc32(folder.read(CATALOGUE) or b"")


@one_blas_thread()
def _attempt(step: Callable[[], T], work: Work, name: str) -> T | None:
    """None if the job has stopped. A worker that retires may yet be the first to finish it."""
    with suppress(StoppedError), stopping_the_job(work):
        work.job.require_work()
        try:
            with trying(work.job, name.replace(" ", "-")):
                return step()
        except FatalWorkError:
            raise RunError(
                f"The {name} lost its worker {MOST_TRIES} times. {LARGER} {RESUME}"
            ) from None
    return None


def _joined(batches: list[Searched]) -> Searched:
    return Searched(
        [index for batch in batches for index in batch.stored],
        {index: cause for batch in batches for index, cause in batch.failed.items()},
        {stage: sum(batch.seconds[stage] for batch in batches) for stage in STAGES},
        {index: cells for batch in batches for index, cells in batch.holes.items()},
    )


def _merged(work: Work, searched: Searched) -> "Reduction":
    from psnakes_dist.survey.reduce.writing import merge_patches

    with timed(searched.seconds, "merging"):
        stored, failed = set(searched.stored), searched.failed
        return merge_patches(
            work.plan, work.store, work.job, work.inputs, stored, failed, searched.holes
        )


def _write_catalogue(work: Work, reduction: "Reduction", searched: Searched) -> None:
    from psnakes_dist.survey.reduce.writing import write_catalogues

    with timed(searched.seconds, "merging"):
        write_catalogues(work.plan, reduction, work.job)
    work.job.write("timings", seconds=searched.seconds)
    if work.finisher is not None:
        work.finisher(reduction)
    work.job.end("done")


def _outcome(work: Work) -> Outcome:
    comes_to_show(work.job.ending)
    ending = work.job.ending() or {"state": "interrupted"}
    return Outcome(ending, catalogue_checksum(work.job.folder))
