"""Printing. A log file or a batch job gets plain lines, with no control codes."""

import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from psnakes_dist.errors import Note, with_flags

if TYPE_CHECKING:
    from rich.progress import Progress

    from psnakes_dist.store.folder import Folder

# Exit codes, besides 0.
FAILED = 1
BAD_INPUT = 2
SOME_FAILED = 3  # the work is done, but for patches that have no result
LOG_EVERY = 30.0  # seconds, or each tenth of the work


def printable(text: str) -> str:
    """`text` without control characters, and within what the output can encode."""
    text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str = "") -> None:
    """Print a line on standard output."""
    print(printable(text), flush=True)


def warn(text: str) -> None:
    """Print a line on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def note(text: Note) -> None:
    """A remark, if there is one, that must not mix with what a script reads."""
    if text:
        warn(f"Note: {with_flags(text)}")


def say_json(value: object) -> None:
    """Print one line of JSON."""
    print(json.dumps(value), flush=True)


def say_pairs(pairs: Iterable[tuple[str, str]]) -> None:
    """Print labels and their values in two columns."""
    pairs = list(pairs)
    width = max(len(label) for label, _ in pairs)
    for label, value in pairs:
        say(f"  {label:<{width}}  {value}".rstrip())


def say_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows under their headings, aligned."""
    lines = [headings, *rows]
    widths = [max(len(line[at]) for line in lines) for at in range(len(headings))]
    for line in lines:
        cells = (cell.rjust(width) for cell, width in zip(line, widths, strict=True))
        say(("  " + "  ".join(cells)).rstrip())


class ProgressLine:
    """A bar on a terminal; elsewhere a line now and then."""

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._logged = (-1, 0.0)

    def update(self, done: int, total: int) -> None:
        if sys.stdout.isatty():
            self._draw(done, total)
            return
        tenth, now = 10 * done // max(total, 1), time.monotonic()
        if tenth > self._logged[0] or now - self._logged[1] > LOG_EVERY:
            say(f"Patches: {done} of {total}")
            self._logged = (tenth, now)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _draw(self, done: int, total: int) -> None:
        if self._bar is None:
            from rich import progress

            columns = (
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
            )
            self._bar = progress.Progress("Patches", *columns)
            self._bar.add_task("", total=total, completed=done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total)


@contextmanager
def interruptible(advice: str) -> Iterator[None]:
    """Turn Ctrl-C into this advice, and an exit code of 1."""
    try:
        yield
    except KeyboardInterrupt:
        warn(f"\nInterrupted. {advice}")
        raise typer.Exit(1) from None


def say_removed(folder: "Folder", before: list[str]) -> None:
    """Name the files that were there `before`, and are gone."""
    if gone := [name for name in before if not folder.exists(name)]:
        say(f"Removed, since they were of an earlier catalogue: {', '.join(gone)}")
