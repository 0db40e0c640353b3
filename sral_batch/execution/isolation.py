"""Run a function in a reader process that may crash or hang without taking its caller along.

HDF5 is not thread-safe, and a damaged file can make it loop or fault. So each dask thread, here or on
a cluster's worker, hands its product to a child process and waits, with a time limit.
"""

import atexit
import math
import os
import queue
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from sral_batch.errors import RunError, SralBatchError, UnreadableProduct
from sral_batch.execution.collector import importing

Result = TypeVar("Result")

START_SECONDS = 600
ENVIRONMENT = {
    # One core a reader.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "HDF5_USE_FILE_LOCKING": "FALSE",
    # Arrow's own allocator would keep a second heap.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
    # glibc would hand each array's pages back to the kernel, and fault them in again for the next. It still does so
    # for the arrays of very long products, which would otherwise leave the heap full of holes.
    "MALLOC_MMAP_THRESHOLD_": str(4 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(160 << 20),
}


class ReaderLost(UnreadableProduct):
    """The reader crashed or hung."""

    def __init__(self, message: str, step: str | None = None) -> None:
        super().__init__(message)
        self.step = step
        """What it had last begun."""


class Reader:
    def __init__(self, module: str) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", f"import {__name__} as it; it.serve()", str(theirs.fileno()), module],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | ENVIRONMENT,
            )
        self._pipe = Connection(ours.detach())
        self._started = False
        self.step: str | None = None
        self.seconds = 0.0

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], seconds: float) -> tuple[bool, Any]:
        """Whether it succeeded, and its result or error. Raises EOFError or TimeoutError if the reader is lost."""
        if not self._started:
            # Imports do not count against a product's time, and their failure is not a product's fault.
            if not self._pipe.poll(START_SECONDS) or not self._greeted():
                raise RunError(f"a reader process did not start ({self.stop()})")
            self._started = True
        self._pipe.send((function, arguments, seconds))
        self.step, self.seconds = None, seconds
        while self._pipe.poll(self.seconds):
            succeeded, answer = self._pipe.recv()
            if succeeded is not None:
                return succeeded, answer
            self.step, self.seconds = answer
        raise TimeoutError

    def _greeted(self) -> bool:
        try:
            return bool(self._pipe.recv())
        except (EOFError, ConnectionError):
            return False

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self._pipe.close()
        self._process.kill()
        try:
            status = self._process.wait(5)
        except subprocess.TimeoutExpired:  # Stuck in the kernel, on a dead mount.
            return "it cannot be ended"
        return (signal.strsignal(-status) or f"signal {-status}") if status < 0 else f"exit status {status}"


_idle: queue.SimpleQueue[Reader] = queue.SimpleQueue()


def _forget_readers() -> None:
    """A forked child that shared its parent's readers could receive the answer to another's question."""
    global _idle
    _idle = queue.SimpleQueue()


os.register_at_fork(after_in_child=_forget_readers)


def start_readers(count: int, module: str) -> None:
    """Start readers ahead of need, so that they import `module` while the caller does its own imports."""
    for _ in range(count - _idle.qsize()):
        _idle.put(Reader(module))


@atexit.register
def stop_readers() -> None:
    while not _idle.empty():
        _idle.get().stop()


def isolated(function: Callable[..., Result], arguments: tuple[Any, ...], seconds: float) -> Result:
    """`function(*arguments)` in a reader. A crash or a hang raises ReaderLost."""
    # A reader may die of something else than this product, so a second, fresh one must confirm a crash.
    for fresh in (False, True):
        reader = _take(function.__module__, fresh)
        try:
            succeeded, answer = reader.call(function, arguments, seconds)
        except TimeoutError:
            reader.stop()
            cause = f"reading it timed out, past the limit max_seconds = {reader.seconds:g}"
            raise ReaderLost(cause, reader.step) from None
        except (EOFError, ConnectionError):
            ending = reader.stop()
            continue
        _idle.put(reader)
        if not succeeded:
            raise answer
        result: Result = answer
        return result
    raise ReaderLost(f"it crashed its reader twice ({ending})", reader.step)


def _take(module: str, fresh: bool) -> Reader:
    try:
        return Reader(module) if fresh else _idle.get_nowait()
    except queue.Empty:
        return Reader(module)


_caller: Connection | None = None
"""In a reader, the way to the process that waits for it."""


def begin(step: str | None, seconds: float) -> None:
    """In a reader: name what comes next in a long call, and give it a time limit of its own."""
    if _caller:
        _caller.send((None, (step, seconds)))
        _end_after(seconds)


def _end_after(seconds: float) -> None:
    # If the caller is killed while this call hangs, nothing else would end it.
    signal.alarm(math.ceil(seconds) + 10)


def serve() -> None:
    """A reader's whole life."""
    global _caller
    _caller = Connection(int(sys.argv[1]))
    with suppress(EOFError, ConnectionError):
        _serve(_caller, sys.argv[2])


def _serve(pipe: Connection, module: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides; closing the pipe ends the reader.
    with importing():
        import_module(module)
    pipe.send(True)
    while True:
        function, arguments, seconds = pipe.recv()
        _end_after(seconds)
        answer: tuple[bool, Any]
        try:
            answer = True, function(*arguments)
        except (SralBatchError, OSError) as error:
            answer = False, error
        except Exception:
            answer = False, RunError(f"a reader failed:\n{traceback.format_exc()}")
        signal.alarm(0)
        pipe.send(answer)
