"""The one way that inner loops are compiled: by numba, cached on disk, without the GIL."""

import hashlib
import os
import pickletools
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath. Each caller holds its own optimised copy of what it calls, and which copy runs
# depends on how the cache was filled. If they rounded differently, so would two workers of a run.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
CLOCK_ERROR = 2.0  # seconds, between this machine and its disk


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    return _compiled(function, counting=True)


def compiled_lean(function: Function) -> Function:
    """The same for one that makes no array, and returns none.

    numba then counts no references. In a loop over rows, that can take as long as the sums.
    """
    return _compiled(function, counting=False)


def _compiled(function: Function, counting: bool) -> Function:
    folder = cache_folder()
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        dispatcher = numba.njit(cache=folder is not None, _nrt=counting, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
    return cast(Function, dispatcher)


@cache
def cache_folder() -> str | None:
    """A writable folder named after all the compiled code.

    numba notices a change to a function's own file, but not to the files of what it calls.
    """
    texts = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    digest = hashlib.sha256(
        b"".join(text for text in texts if b"kernels.compiled" in text or b"numba" in text)
    ).hexdigest()
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen) / "psnakes"] if chosen else []
    roots += [user_cache / "psnakes", Path(tempfile.gettempdir()) / f"psnakes-{os.getuid()}"]
    for root in roots:
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache is loaded as code, so a folder made by someone else will not do.
            if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
                _copy_installed(roots[0] / digest[:16], root / digest[:16])
                _remove_damaged(root / digest[:16])
                return str(root / digest[:16])
        except OSError:
            continue
    return None


def _copy_installed(installed: Path, folder: Path) -> None:
    """Begin with what root has compiled, as in a container's image. numba must be able to write."""
    with suppress(OSError):
        if not folder.exists() and installed.stat().st_uid == installed.parent.stat().st_uid == 0:
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                shutil.copytree(installed, copy := Path(scratch, folder.name))
                (copy / "checked").touch()
                copy.rename(folder)


def _remove_damaged(folder: Path) -> None:
    """numba compiles again what it does not find, but fails on a file that is cut short.

    Only the files that have changed since the last look are read.
    """
    looked, now = folder / "checked", time.time()
    since = looked.stat().st_mtime if looked.exists() else 0.0
    changed = []
    for path in folder.glob("*/*.nb[ic]"):
        with suppress(FileNotFoundError):  # another process has removed it
            if path.stat().st_ctime >= since:
                changed.append(path)
                if not _is_whole(path):
                    path.unlink()
    if changed:
        looked.touch()
        os.utime(looked, (now - CLOCK_ERROR, now - CLOCK_ERROR))


def _is_whole(path: Path) -> bool:
    """An index holds two pickles, and a data file one. They are parsed, and not run."""
    with path.open("rb") as stream:
        try:
            for _ in range(2 if path.suffix == ".nbi" else 1):
                deque(pickletools.genops(stream), maxlen=0)
        except ValueError:
            return False
    return True
