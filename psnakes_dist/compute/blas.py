"""One thread for linear algebra in every task.

With more, a matrix product rounds differently, and so rows would depend on how a worker was set up.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# For the environment of a worker, in which each library would otherwise start a pool of threads.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
_lock, _limit, _tasks = threading.Lock(), ExitStack(), list[None]()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, which may be a user's. The last task to end lifts it."""
    with _lock:
        if not _tasks:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _tasks.append(None)
    try:
        yield
    finally:
        with _lock:
            _tasks.pop()
            if not _tasks:
                _limit.close()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
