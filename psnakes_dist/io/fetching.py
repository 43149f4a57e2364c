"""This host's copy of an object in a bucket, which is fetched in ranges as it is read.

A patch has only some 2,000 bytes of each ring of a HEALPix map, or row of an image. To fetch just
those takes hundreds of requests, and longer than its search. Whole blocks take a few, but hosts
whose patches lie side by side then each fetch the same rows. So a few hosts fetch blocks, which
costs the map once for each at most; and more hosts fetch pages, and share out the requests.
"""

import io
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import IO, Any

import numpy as np

from psnakes_dist.errors import RESUME, RunError
from psnakes_dist.io import bucket
from psnakes_dist.io.copies import SparseCopy, kept_open, locked, one_reader, runs_of
from psnakes_dist.io.paths import BucketPath, size_of, version_of

PAGE, PAGES_PER_BLOCK, FEW_HOSTS = 128, 1024, 3
# The shortest gaps between the pages that are wanted are fetched too, which saves requests. They
# may add this share, if none is here already; or else what it takes to need no more than so many.
WASTE, MOST_RANGES = 0.1, 4096
LONGEST, IN_MEMORY = 8 * 2**20, 64 * 2**20  # bytes: of one request, and of those made together
_hosts = ContextVar("hosts", default=1.0)


@contextmanager
def shared_among(hosts: float) -> Iterator[None]:
    """Within the block, so many hosts are reading the same maps."""
    token = _hosts.set(hosts)
    try:
        yield
    finally:
        _hosts.reset(token)


class Fetched(SparseCopy):
    """Of the version that its path knows."""

    def __init__(self, path: BucketPath):
        self._version, size = version_of(path), size_of(path)
        super().__init__(path, size, size // PAGE + 1, self._version)

    @classmethod
    def of(cls, path: BucketPath) -> "Fetched":
        return kept_open((cls, path, version_of(path)), lambda: cls(path))

    @property
    def is_whole(self) -> bool:
        return bool(self._marks[: math.ceil(self.size / PAGE)].all())

    def fetch(self, places: np.ndarray, length: int) -> None:
        """So many bytes from each of these places, which are no more than a page."""
        self._fetch_pages(np.r_[places // PAGE, (places + length - 1) // PAGE])

    def fetch_spans(self, *spans: tuple[int, int]) -> None:
        """The bytes from each start to its stop."""
        ends = ((start // PAGE, math.ceil(min(stop, self.size) / PAGE)) for start, stop in spans)
        self._fetch_pages(np.concatenate([np.arange(*own) for own in ends]))

    def reader(self) -> IO[bytes]:
        """A stream that fetches what is read from it."""
        return io.BufferedReader(_Reader(self))

    def _fetch_pages(self, wanted: np.ndarray) -> None:
        if not len(pages := self.lacking(wanted)):
            return
        if _hosts.get() > FEW_HOSTS:
            self._fetch_lacking(pages)
            return
        blocks = np.unique(pages // PAGES_PER_BLOCK)
        pages = (blocks[:, None] * PAGES_PER_BLOCK + np.arange(PAGES_PER_BLOCK)).ravel()
        with one_reader, locked(self.stream):  # the others here may want the same blocks
            if len(pages := self.lacking(pages[pages * PAGE < self.size])):
                self._fetch_lacking(pages)

    def _fetch_lacking(self, pages: np.ndarray) -> None:
        gaps, batch = np.diff(pages) - 1, list[tuple[int, int]]()
        is_here = np.maximum.reduceat(self._marks[: pages[-1] + 1], pages)[:-1] > 0
        gaps[is_here] += len(pages)  # which puts them beyond the share
        order = np.argsort(gaps, kind="stable")
        bridged = np.searchsorted(np.cumsum(gaps[order]), WASTE * len(pages), side="right")
        is_break = np.ones(len(gaps), bool)
        is_break[order[: max(bridged, len(pages) - MOST_RANGES)]] = False
        held = 0
        for first, stop in runs_of(pages, is_break):
            for start in range(first * PAGE, stop * PAGE, LONGEST):
                batch.append((start, end := min(start + LONGEST, stop * PAGE, self.size)))
                if (held := held + end - start) >= IN_MEMORY:
                    self._fetch_ranges(batch)
                    batch, held = [], 0
        if batch:
            self._fetch_ranges(batch)

    def _fetch_ranges(self, ranges: list[tuple[int, int]]) -> None:
        url, starts, ends = str(self.path), *map(list, zip(*ranges, strict=True))
        contents = bucket.read_ranges(url, starts, ends)
        if bucket.version_of(url) != self._version:
            raise RunError(f"{url} was replaced while it was being read. Put it back. {RESUME}")
        for start, content in zip(starts, contents, strict=True):
            self.write(start, content)
            self.mark(start // PAGE, math.ceil(len(content) / PAGE))


class _Reader(io.RawIOBase):
    """The longer that it is read without a jump, the further it fetches ahead."""

    def __init__(self, copy: Fetched):
        self._copy, self._place, self._jumped_to, self._fetched_to = copy, 0, 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (place := offset + (0, self._place, self._copy.size)[whence]) != self._place:
            self._place = self._jumped_to = self._fetched_to = place
        return place

    def readinto(self, buffer: Any) -> int:
        start, stop = self._place, min(self._place + len(buffer), self._copy.size)
        if stop <= start:
            return 0
        if stop > self._fetched_to:
            self._fetched_to = stop + min(4 * (start - self._jumped_to), IN_MEMORY)
            self._copy.fetch_spans((start, self._fetched_to))
        count = os.preadv(self._copy.stream.fileno(), [memoryview(buffer)[: stop - start]], start)
        self._place += count
        return count
