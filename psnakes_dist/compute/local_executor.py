"""Running a graph on worker processes of this machine, which start far sooner than a cluster."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from multiprocessing.connection import wait
from typing import Any

import cloudpickle

from psnakes_dist.compute import head_start
from psnakes_dist.compute.executor import KILLED, MOST_DEATHS, TICK, Argument, Tick
from psnakes_dist.compute.fan_out import FanOut
from psnakes_dist.compute.local_workers import Line, Worker
from psnakes_dist.compute.repeating import repeating
from psnakes_dist.errors import RESUME, InputError, RunError, describe_error
from psnakes_dist.plan.compute import Compute

MOST_STILLBORN = 3  # in a row, for each worker
NO_START, ADVICE = "No worker could start on this machine", f"Check its memory. {RESUME}"


@contextmanager
def local_executor(compute: Compute, tasks: int) -> Iterator["LocalExecutor"]:
    count = 1
    if compute.workers is None and tasks > 1:
        from dask.system import CPU_COUNT  # which knows of a container's or a queue's limit

        count = max(CPU_COUNT // compute.threads, 1)
    executor = LocalExecutor(min(compute.workers or count, tasks), compute.threads)
    try:
        yield executor
    finally:
        executor.stop()


class LocalExecutor:
    """An `Executor`. A worker that dies is replaced, and its tasks are run again."""

    def __init__(self, count: int, threads: int):
        self._count, self._threads, self._workers = count, threads, list[Worker]()
        self._stillborn = 0

    def check(self, function: Callable[[Argument], str], argument: Argument, tick: Tick) -> None:
        if problem := function(argument):
            raise InputError(f"This machine {problem}.")

    def compute(self, graph: FanOut, tick: Tick) -> Any:
        try:
            shared = cloudpickle.dumps(graph.shared)
            results = self._map(graph.task, shared, graph.pieces, tick)
            if not head_start.is_on():
                return self._map(graph.gather, shared, [(results,)], tick)[0]
        except BaseException:
            self.stop()
            raise
        # A command has loaded what the last task needs, and computes as a worker does.
        self.stop()
        with _ticking(tick):
            head_start.finish_loading()
            return graph.gather(graph.shared, results)

    def stop(self) -> None:
        """Their work is in the store, or will be done again."""
        for worker in self._workers:
            worker.kill()
        self._workers = []

    def _map(
        self,
        task: Callable[..., object],
        shared: bytes,
        pieces: Sequence[tuple[object, ...]],
        tick: Tick,
    ) -> list[object]:
        waiting, results, deaths = deque(range(len(pieces))), dict[int, object](), Counter[int]()
        while len(results) < len(pieces):
            while len(self._workers) < min(self._count, len(pieces)):
                self._add_worker(tick)
            lines = {line.connection: line for worker in self._workers for line in worker.lines}
            for line in lines.values():
                if line.is_free and waiting:
                    number = waiting.popleft()
                    line.send(number, task, shared, pieces[number])
            answering = wait(list(lines), TICK)
            for line in (line for connection, line in lines.items() if connection in answering):
                if line.worker in self._workers and not self._heard(line, results):
                    lost = self._bury(line.worker)
                    waiting.extendleft(lost)
                    deaths.update(lost)
                    if any(deaths[number] > MOST_DEATHS for number in lost):
                        raise RunError(KILLED)
            tick("")
        return [results[number] for number in range(len(pieces))]

    def _add_worker(self, tick: Tick) -> None:
        try:
            with _ticking(tick):  # the fork server may be compiling
                self._workers.append(Worker(self._threads))
        except (EOFError, OSError) as error:
            raise RunError(f"{NO_START} ({describe_error(error)}). {ADVICE}") from None

    def _heard(self, line: Line, results: dict[int, object]) -> bool:
        """False if its worker has died."""
        if (answers := line.receive()) is not None:
            results |= answers
            self._stillborn = 0
        return answers is not None

    def _bury(self, worker: Worker) -> list[int]:
        """The pieces that it was working on."""
        self._workers.remove(worker)
        worker.kill()
        self._stillborn += not any(line.is_open for line in worker.lines)
        if self._stillborn >= MOST_STILLBORN * self._count:
            raise RunError(f"{NO_START}. {ADVICE}")
        return [line.piece for line in worker.lines if line.piece is not None]


def _ticking(tick: Tick) -> AbstractContextManager[None]:
    """Give signs of life from another thread. Tasks see for themselves whether to stop."""
    return repeating(lambda: tick(""), TICK)
