"""The one way that inner loops are compiled: by numba, cached on disk, without the GIL."""

import gc
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath. Each caller holds its own optimised copy of what it calls, and which copy runs
# depends on how the cache was filled. If they rounded differently, so would two workers of a run.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
SHARED = "detection/patch"  # the only compiled code that other folders' compiled code may call


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    return _compiled(function, counting=True)


def compiled_lean(function: Function) -> Function:
    """The same for one that makes no array, and returns none.

    numba then counts no references. In a loop over rows, that can take as long as the sums.
    """
    return _compiled(function, counting=False)


def _compiled(function: Function, counting: bool) -> Function:
    folder = _cache_folder(Path(__file__).with_name(function.__module__.split(".")[1]))
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        dispatcher = numba.njit(cache=folder is not None, _nrt=counting, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
    with suppress(AttributeError):  # under another numba, or with its compiler turned off
        stored = dispatcher._cache
        stored.load_overload = partial(_loaded_alone, stored.load_overload)
        stored.save_overload = partial(_saved_and_swept, stored.save_overload)
    return cast(Function, dispatcher)


def _loaded_alone(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """numba would first set up its whole compiler, for a sixth of the time that a run takes to
    start. Code from the cache needs only the runtime. The caller holds the compiler's lock."""
    context.refresh = load_runtime
    try:
        return load(signature, context)
    finally:
        del context.refresh


def _saved_and_swept(save: Callable[[Any, Any], None], signature: Any, result: Any) -> None:
    """Compiling leaves much garbage, and workers seldom look for any."""
    save(signature, result)
    gc.collect()


def load_runtime() -> None:
    """Do now what the first call of anything compiled would have to."""
    rtsys.initialize(cpu_target.target_context)


@cache
def _cache_folder(sources: Path) -> str | None:
    """A writable folder named after all the compiled code under `sources`, and the SHARED.

    numba notices a change to a function's own file, but not to the files of what it calls.
    """
    shared = [Path(__file__), *(Path(__file__).parent / SHARED).glob("*.py")]
    texts = (path.read_bytes() for path in sorted({*shared, *sources.rglob("*.py")}))
    digest = hashlib.sha256(b"".join(text for text in texts if b"compiled" in text)).hexdigest()
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    roots = [Path(chosen) / "psnakes"] if chosen else []
    roots += [user_cache / "psnakes", Path(tempfile.gettempdir()) / f"psnakes-{os.getuid()}"]
    for root in roots:
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache is loaded as code, so a folder made by someone else will not do.
            if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
                return str(root / digest[:16])
        except OSError:
            continue
    return None
