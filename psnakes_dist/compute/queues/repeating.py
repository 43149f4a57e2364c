"""A chore that is done from time to time, while this thread does something else."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def repeating(
    chore: Callable[[], None],
    interval: float,
    on_error: Callable[[Exception], None] = lambda _: None,
) -> Iterator[None]:
    """Every `interval` seconds, until the block ends or the chore raises."""
    over = threading.Event()

    def keep_on() -> None:
        try:
            while not over.wait(interval):
                chore()
        except Exception as error:
            on_error(error)

    thread = threading.Thread(target=keep_on, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
