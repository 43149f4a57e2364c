"""Which files in a folder psnakes wrote, by their bytes. It replaces or removes no others."""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from psnakes_dist.errors import InputError
from psnakes_dist.io.files import pieces_of
from psnakes_dist.io.paths import FileVersion, as_path, version_of
from psnakes_dist.store.folder import Folder
from psnakes_dist.store.writing.drafts import Draft, Receipt, digest_of_pieces

SET_ASIDE = "earlier"
DIGITS = 24  # of a SHA-256
_MARK = b'{"zarr_format": 3, "node_type": "group"}'  # so that it may lie in a Zarr store


@dataclass(frozen=True)
class Ledger:
    """Each version of a file leaves its mark before it appears, so no kill or race loses one.

    `marks` is the subfolder for those. Files that are `unverified` were written by a release that
    kept no hashes. They may have been edited since, so they are set aside and never destroyed.
    """

    folder: Folder
    marks: str
    unverified: Collection[str] = ()

    def standing(self) -> list[str]:
        """The files that are there under a name that psnakes has written."""
        return sorted(filter(self.folder.exists, {*self._marked(), *self.unverified}))

    def is_replaceable(self, name: str) -> bool:
        return not self.folder.exists(name) or self._is_ours(name) or self._is_unverified(name)

    def require_replaceable(self, names: Iterable[str]) -> None:
        for name in names:
            if not self.is_replaceable(name):
                cause = (
                    "has changed since psnakes wrote it"
                    if name in self._marked()
                    else "was not written by psnakes"
                )
                raise InputError(f"{self.folder / name} {cause}.", "Move it away, and try again.")

    def write(self, name: str, content: bytes) -> None:
        with self.building(name) as draft:
            draft.write_bytes(content)

    @contextmanager
    def building(self, name: str) -> Iterator[Path]:
        """A local file to fill, which then takes its place under `name`."""
        with self.folder.building(name) as draft:
            yield draft
            self._make_way(name, _digest(draft, version_of(draft)))

    def finish(self, draft: Draft, receipts: Sequence[Receipt]) -> None:
        """As the draft's own `finish`."""
        self._make_way(draft.name, digest_of_pieces(own.sha256 for own in receipts))
        draft.finish(receipts)

    def adopt(self, name: str) -> None:
        """Record a file that has just been written by other means."""
        self._mark(name, self._digest(name))

    def discard(self, name: str) -> None:
        """Remove a file, unless it has been edited."""
        self._set_aside_if_unverified(name)
        if self.folder.exists(name) and self._is_ours(name):
            self.folder.remove(name)

    def _make_way(self, name: str, digest: str) -> None:
        self.require_replaceable([name])
        self._set_aside_if_unverified(name)
        self._mark(name, digest)

    def _marked(self) -> set[str]:
        names = (mark[DIGITS + 1 :] for mark in self.folder.names(self.marks))
        return {name for name in names if name and not name.startswith(".")}

    def _mark(self, name: str, digest: str) -> None:
        self.folder.write(self._mark_of(name, digest), _MARK)

    def _mark_of(self, name: str, digest: str) -> str:
        return f"{self.marks}/{digest[:DIGITS]}-{name}/zarr.json"

    def _is_ours(self, name: str) -> bool:
        return self.folder.exists(self._mark_of(name, self._digest(name)))

    def _is_unverified(self, name: str) -> bool:
        return name in self.unverified and name not in self._marked()

    def _digest(self, name: str) -> str:
        path = as_path(self.folder / name)
        return _digest(path, version_of(path)) if path.is_file() else ""

    def _set_aside_if_unverified(self, name: str) -> None:
        if self._is_unverified(name) and self.folder.exists(name):
            self.folder.rename(name, f"{SET_ASIDE}/{self._digest(name)[:8]}-{name}")


@lru_cache(maxsize=256)
def _digest(path: Path, _version: FileVersion) -> str:
    return digest_of_pieces(hashlib.sha256(piece).digest() for piece in pieces_of(path))
