"""This host's copy of an object in a bucket, of which only the pages that are read are fetched."""

import io
import math
import os
from typing import IO, Any

import numpy as np

from psnakes_dist.errors import RESUME, RunError
from psnakes_dist.io import bucket
from psnakes_dist.io.copies import SparseCopy, kept_open, runs_of
from psnakes_dist.io.paths import BucketPath, size_of, version_of

PAGE = 512  # bytes. A patch has only some 2,000 of each ring of a HEALPix map, or row of an image
# The shortest gaps between the pages that are wanted are fetched too, which saves requests. They
# may add this share, or else what it takes to need no more than so many.
WASTE, MOST_RANGES = 0.25, 4096
LONGEST, IN_MEMORY = 8 * 2**20, 64 * 2**20  # bytes: of one request, and of those made together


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
        gaps, batch = np.diff(pages) - 1, list[tuple[int, int]]()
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
