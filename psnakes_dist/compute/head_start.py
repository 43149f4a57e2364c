"""A process that loads the detector once, for all the local workers to be forked from.

It starts before the command has imported anything heavy, so the two load side by side.
"""

import atexit
import multiprocessing.forkserver
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from types import ModuleType

# Each library would otherwise start a pool of threads in every worker.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# By default glibc would hand every large array back to the kernel, and fault it in again.
WORKER_ENVIRONMENT = ONE_THREAD | {
    "MALLOC_TRIM_THRESHOLD_": str(1 << 28),
    "MALLOC_MMAP_THRESHOLD_": str(1 << 25),
    "PYTHONHASHSEED": "6640",
}
# Only images need this module. The signal asks the server for it, and by default does nothing.
FOR_IMAGES, IMAGES_SIGNAL = "astropy.wcs", signal.SIGURG

_started: list[int] = []
_loading: list[threading.Thread] = []


def start(preload: str) -> None:
    """Start the fork server on a module. It belongs to the whole process: only commands do this."""
    if _started or sys.platform != "linux" or "numpy" in sys.modules:
        return
    multiprocessing.forkserver.set_forkserver_preload([preload])
    # Ctrl-C is for the command, which then stops the workers in order.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [IMAGES_SIGNAL])  # until the server is ready
    try:
        with workers_environment():
            multiprocessing.forkserver.ensure_running()
    except OSError:  # its socket cannot be made, as under a long TMPDIR; workers are then spawned
        return
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [IMAGES_SIGNAL])
    _started.append(multiprocessing.forkserver._forkserver._forkserver_pid)  # type: ignore[attr-defined]
    atexit.register(stop)
    # The command will merge the patches itself, and must round as a worker would.
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    defer_numpy_tools()


def defer_numpy_tools() -> None:
    """scipy takes every name from numpy, which would load these. They wait until they are used."""
    for name in ("f2py", "testing"):
        stand_in = ModuleType(f"numpy.{name}")
        vars(stand_in)["__getattr__"] = partial(_from_module, stand_in.__name__)
        vars(import_module("numpy")).setdefault(name, stand_in)


def _from_module(module: str, name: str) -> object:
    return getattr(import_module(module), name)


def stop() -> None:
    """End the server, which may still be loading."""
    while _started:
        with suppress(ProcessLookupError):
            os.kill(_started.pop(), signal.SIGKILL)


def load_for_images() -> None:
    """If this process has needed it, have the server load it once for all the workers."""
    for server in _started if FOR_IMAGES in sys.modules else ():
        with suppress(ProcessLookupError):
            os.kill(server, IMAGES_SIGNAL)


def meanwhile(load: Callable[[], None]) -> None:
    """Load what this process will need after the workers' tasks, while they run."""
    if _started:
        _loading.append(thread := threading.Thread(target=load))
        thread.start()


def finish_loading() -> None:
    while _loading:
        _loading.pop().join()


def is_on() -> bool:
    return bool(_started)


def has_one_thread() -> bool:
    """Whether this process is known to have loaded its libraries so: a command, or its worker."""
    return is_on() or WORKER_ENVIRONMENT.items() <= os.environ.items()


def start_method() -> str:
    return "forkserver" if _started else "spawn"


@contextmanager
def workers_environment() -> Iterator[None]:
    """For starting a process that reads it."""
    before = {name: os.environ.get(name) for name in WORKER_ENVIRONMENT}
    os.environ.update(WORKER_ENVIRONMENT)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
