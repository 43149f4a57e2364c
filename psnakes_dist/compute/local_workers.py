"""A worker process on this machine, with a pipe to each of its threads. Nothing listens."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing.connection import Connection

import cloudpickle

from psnakes_dist.compute import head_start


class Worker:
    def __init__(self, threads: int):
        context = multiprocessing.get_context(head_start.start_method())
        ours, theirs = zip(*(context.Pipe() for _ in range(threads)), strict=True)
        self.lines = [Line(self, connection) for connection in ours]
        self._process = context.Process(target=_serve, args=theirs, daemon=True)  # type: ignore[attr-defined]
        with head_start.workers_environment(), _script_not_rerun():
            self._process.start()
        for connection in theirs:
            connection.close()

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        for line in self.lines:
            line.connection.close()


class Line:
    """Our end of the pipe to one thread."""

    def __init__(self, worker: Worker, connection: Connection):
        self.worker, self.connection, self.is_open = worker, connection, False
        self.piece: int | None = None  # that it is working on
        self._shared: bytes | None = None  # what it holds already

    @property
    def is_free(self) -> bool:
        return self.is_open and self.piece is None

    def send(
        self, piece: int, task: Callable[..., object], shared: bytes, arguments: tuple[object, ...]
    ) -> None:
        message = cloudpickle.dumps((task, None if shared is self._shared else shared, arguments))
        self.piece, self._shared = piece, shared
        with suppress(OSError):  # a death shows when the answer is due
            self.connection.send_bytes(message)

    def receive(self) -> dict[int, object] | None:
        """The result of its piece; none for its first word; None if it is dead. It may raise."""
        try:
            message = self.connection.recv_bytes()
        except (EOFError, OSError):
            return None
        piece, self.piece, self.is_open = self.piece, None, True
        if piece is None:
            return {}
        result, error = pickle.loads(message)
        if error is not None:
            raise error
        return {piece: result}


def _serve(*connections: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the client
    # It starts no process. Under this method a library's locks leave nothing behind at a kill.
    multiprocessing.set_start_method("fork", force=True)
    gc.set_threshold(100_000)
    for connection in connections[1:]:
        threading.Thread(target=_answer, args=(connection,), daemon=True).start()
    _answer(connections[0])


def _answer(connection: Connection) -> None:
    """Until the client is gone, and then the whole worker ends."""
    reply, shared = b"", None
    try:
        while True:
            connection.send_bytes(reply)
            message = connection.recv_bytes()
            try:
                task, packed, arguments = pickle.loads(message)
                shared = shared if packed is None else pickle.loads(packed)
                reply = cloudpickle.dumps((task(shared, *arguments), None))
            except Exception as error:
                reply = _packed_error(error)
    finally:
        os._exit(0)


def _packed_error(error: Exception) -> bytes:
    error.add_note(f"In a worker:\n{''.join(traceback.format_tb(error.__traceback__))}")
    try:
        pickle.loads(packed := cloudpickle.dumps((None, error)))
    except Exception:
        return pickle.dumps((None, RuntimeError("".join(traceback.format_exception(error)))))
    return packed


@contextmanager
def _script_not_rerun() -> Iterator[None]:
    """New workers need nothing from the user's script, so it needs no `__main__` guard."""
    main = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before
