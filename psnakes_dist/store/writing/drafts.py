"""Large files that many workers write at once, a piece each, and that appear only when whole."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from psnakes_dist.errors import RunError
from psnakes_dist.io import bucket
from psnakes_dist.io.files import PIECE
from psnakes_dist.store.folder import PARTIAL, Folder, comes_to_show
from psnakes_dist.store.jobs import Job

DRAFTS = "drafts"  # the record of a job's


class Receipt(NamedTuple):
    """Of one piece."""

    sha256: bytes
    tag: str = ""  # by which a bucket knows it


def digest_of_pieces(hashes: Iterable[bytes]) -> str:
    """The SHA-256 of the pieces' own, so that no process need read all of a new file."""
    return hashlib.sha256(b"".join(hashes)).hexdigest()


@dataclass(frozen=True)
class Draft:
    """On a disk it is a hidden file, and in a bucket a multipart upload. `key` names that."""

    folder: Folder
    name: str
    key: str

    @classmethod
    def begin(cls, folder: Folder, name: str) -> "Draft":
        if not folder.local:
            return cls(folder, name, bucket.begin_upload(folder / name))
        draft = cls(folder, name, f".{name}.{os.urandom(16).hex()}{PARTIAL}")
        draft._path.parent.mkdir(parents=True, exist_ok=True)
        draft._path.touch()
        return draft

    def write(self, piece: int, content: bytes) -> Receipt:
        """All but the last have PIECE bytes, so no two writers share a page of the file."""
        sha256 = hashlib.sha256(content).digest()
        if not self.folder.local:
            tag = bucket.upload_part(self.folder / self.name, self.key, piece, content)
            return Receipt(sha256, tag)
        if not (self._path.parent.is_dir() and comes_to_show(lambda: self.folder.exists(self.key))):
            raise RunError(
                f"A worker cannot see {self._path}. Write to a shared disk, or to a bucket."
            )
        with self._path.open("r+b") as stream:
            stream.seek(piece * PIECE)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        return Receipt(sha256)

    def finish(self, receipts: Sequence[Receipt]) -> None:
        """Put it in its place. The receipts are of all its pieces, in order."""
        if self.folder.local:
            self.folder.rename(self.key, self.name)
        else:
            bucket.end_upload(self.folder / self.name, self.key, [own.tag for own in receipts])

    def discard(self) -> None:
        """Unless it has been finished. A bucket would keep its pieces, and charge for them."""
        with suppress(OSError, RunError):
            if self.folder.local:
                self._path.unlink()
            else:
                bucket.abort_upload(self.folder / self.name, self.key)

    @property
    def _path(self) -> Path:
        return Path(self.folder / self.key)


def job_drafts(job: Job, names: Sequence[str]) -> dict[str, Draft]:
    """The same drafts, whichever of a job's workers asks for them, and however often."""
    if job.read(DRAFTS) is None:
        drafts = [Draft.begin(job.folder, name) for name in names]
        try:
            job.write(DRAFTS, exclusive=True, keys={own.name: own.key for own in drafts})
        except FileExistsError:
            for draft in drafts:
                draft.discard()
    comes_to_show(lambda: job.read(DRAFTS))
    return _recorded(job)


def discard_drafts(job: Job) -> None:
    """Those that a job has left unfinished."""
    if drafts := _recorded(job):
        for draft in drafts.values():
            draft.discard()
        job.write(DRAFTS, keys={})


def _recorded(job: Job) -> dict[str, Draft]:
    keys = (job.read(DRAFTS) or {}).get("keys", {})
    # A run folder may come from anyone, and must not name a file of the user's.
    is_draft = re.compile(rf"\.[^/]+\{PARTIAL}" if job.folder.local else ".+").fullmatch
    return {name: Draft(job.folder, name, key) for name, key in keys.items() if is_draft(key)}


@contextmanager
def drafting(folder: Folder, name: str) -> Iterator[Draft]:
    """A draft that is discarded, unless the block finishes it."""
    draft = Draft.begin(folder, name)
    try:
        yield draft
    finally:
        draft.discard()
