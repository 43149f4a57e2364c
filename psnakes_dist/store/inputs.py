"""A run's input files: known by their bytes, and read only while they still have them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypedDict, TypeVar

from psnakes_dist.errors import OVERWRITE, InputError, JobInputError, Setting
from psnakes_dist.io.files import open_bytes
from psnakes_dist.io.fits_file import check_whole, is_fits
from psnakes_dist.io.paths import BucketPath, FileVersion, as_path, size_of, version_of

T = TypeVar("T")
Versions = dict[str, FileVersion | None]  # None for a file that is not there
TRIES = 3  # at reading files that are touched meanwhile, as a backup may do


class Fingerprint(TypedDict):
    size: int
    sha256: str


@dataclass(frozen=True)
class Inputs:
    """Files, with the versions in which they were seen to have these fingerprints, if any."""

    fingerprints: dict[str, Fingerprint]
    versions: Versions

    def of(self, names: Iterable[str]) -> "Inputs":
        """Only these files."""
        versions = {name: self.versions[name] for name in names}
        return Inputs({name: self.fingerprints[name] for name in versions}, versions)

    def reading(self, action: Callable[[], T]) -> T:
        """The result of an action during which no file had other bytes, even for a moment."""
        for _ in range(TRIES):
            before = self._checked_versions()
            try:
                result = action()
            except Exception:
                if versions_of(self.fingerprints) == before:
                    raise
            else:
                if versions_of(self.fingerprints) == before:
                    return result
        raise _still_written(before)

    def _checked_versions(self) -> Versions:
        versions = versions_of(self.fingerprints)
        for name, version in versions.items():
            # Another node may number the same file differently, so the bytes decide.
            known = version is not None and version == self.versions[name]
            if not (known or has(as_path(name), self.fingerprints[name])):
                raise JobInputError(
                    f"{name} was changed or removed while it was in use. Put it back and give "
                    "the same command, or search the new file with `psnakes run --overwrite`."
                )
        return versions


def versions_of(paths: Iterable[str | Path]) -> Versions:
    """The version of each file, or None where there is none."""
    versions: Versions = dict.fromkeys(map(str, paths))
    for name in versions:
        with suppress(OSError):
            versions[name] = version_of(as_path(name))
    return versions


def inputs_at(versions: Versions) -> Inputs:
    """The files' fingerprints, provided that they are still in these versions."""
    paths = list(map(as_path, versions))
    inputs = Inputs({str(path): fingerprint(path) for path in paths}, versions)
    for path in paths:
        if isinstance(path, BucketPath) and is_fits(path):
            check_whole(path)  # which could not be done in full before it was all here
    if versions_of(versions) != versions:
        raise _still_written(versions)
    return inputs


def _still_written(before: Versions) -> JobInputError:
    now = versions_of(before)
    changed = [name for name in before if now[name] != before[name]] or list(before)
    return JobInputError(f"{changed[0]} is being written. Try again when it is finished.")


def fingerprint(path: Path) -> Fingerprint:
    """A file's size and SHA-256. It is read again only if it has changed."""
    return _fingerprint(path, version_of(path))


@lru_cache(maxsize=100_000)
def _fingerprint(path: Path, _version: FileVersion) -> Fingerprint:
    with open_bytes(path) as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]
        return {"size": stream.tell(), "sha256": digest}


def has(path: Path, wanted: Fingerprint) -> bool:
    """Whether there is a file with these bytes at `path`."""
    try:
        same_size = path.is_file() and size_of(path) == wanted["size"]
        return same_size and fingerprint(path) == wanted
    except OSError:
        return False


def find_inputs(
    stored: Mapping[str, Fingerprint], run: Path | None, given: Sequence[Path] = ()
) -> dict[str, str]:
    """Where each of a run's inputs is now. `given` are files and folders to look in too."""
    found = {}
    for name, wanted in stored.items():
        path = next(
            (path for path in _places(as_path(name), run, given) if has(path, wanted)), None
        )
        if path is None:
            what = "has changed since the run was made" if as_path(name).exists() else "is gone"
            raise InputError(
                f"{name} {what}, and no copy of it lies beside the run.",
                "Give {} with the file or its folder, or run again with {}.",
                Setting("inputs"),
                OVERWRITE,
            )
        found[name] = str(path.absolute())
    return found


def _places(path: Path, run: Path | None, given: Sequence[Path]) -> Iterator[Path]:
    """Its old place; any end of that path under the folders near the run; then other names."""
    yield path
    yield from (own for own in map(as_path, given) if isinstance(own, BucketPath))
    near = [*map(as_path, given), *([run, run.parent] if run else []), Path.cwd()]
    for folder in [*near, *(run.parent.parents if run else ())]:
        for start in range(len(path.parts) - 1, 0, -1):
            yield folder.joinpath(*path.parts[start:])
    for place in near:
        with suppress(OSError):
            yield from sorted(place.iterdir()) if place.is_dir() else [place]
