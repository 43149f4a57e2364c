"""The one way that inner loops are compiled: by numba, cached on disk, without the GIL."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath. Each caller holds its own optimised copy of what it calls, and which copy runs
# depends on how the cache was filled. If they rounded differently, so would two workers of a run.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
SHARED = "detection/patch"  # the only compiled code that other folders' compiled code may call


def compiled(function: Function) -> Function:
    """Compile `function` on its first call."""
    folder = _cache_folder(Path(__file__).with_name(function.__module__.split(".")[1]))
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder or ""
    try:
        dispatcher = numba.njit(cache=folder is not None, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
    with suppress(AttributeError):  # under another numba, or with its compiler turned off
        stored = dispatcher._cache
        stored.load_overload = partial(_loaded_alone, stored.load_overload)
    return cast(Function, dispatcher)


def _loaded_alone(load: Callable[[Any, Any], Any], signature: Any, context: Any) -> Any:
    """numba would first set up its whole compiler, for a sixth of the time that a run takes to
    start. Code from the cache needs only the runtime. The caller holds the compiler's lock."""
    context.refresh = load_runtime
    try:
        return load(signature, context)
    finally:
        del context.refresh


def load_runtime() -> None:
    """Do now what the first call of anything compiled would have to."""
    rtsys.initialize(cpu_target.target_context)


LANES = 8


@intrinsic
def add_lanes(_: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """For compiled code: target[at:][:LANES] += factor * source[start:][:LANES], on flat arrays.

    numba does not make vector instructions of so short a loop. No bounds are checked.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(arguments[4].type, LANES)

        def pointer(array: int) -> Any:
            data = context.make_array(signature.args[array])(
                context, builder, arguments[array]
            ).data
            return builder.bitcast(builder.gep(data, [arguments[array + 1]]), vector.as_pointer())

        factors = vector(ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[4], ir.IntType(32)(lane))
        product = builder.fmul(builder.load(pointer(2), align=1), factors)
        builder.store(builder.fadd(builder.load(pointer(0), align=1), product), pointer(0), align=1)

    if target.dtype == source.dtype == factor and target.layout == source.layout == "C":
        return numba.void(target, numba.intp, source, numba.intp, factor), build
    return None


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
