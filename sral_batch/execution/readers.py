"""Reader processes: run a function in a child that may crash or hang without taking its caller along.

HDF5 is not thread-safe, and a damaged file can make it loop or fault. So each dask thread, here or on a cluster's
worker, hands its products to a child process with `isolated`, and waits with a time limit. The first half of this
module runs in the child, and the second in its caller.

Pebble does not serve, as tests/execution/test_processes.py shows. Its time limit is not renewed for each product of a
batch, and multiprocessing, on which it rests, starts no child in a dask worker and runs a user's script a second time.
"""

import atexit
import ctypes
import fcntl
import gc
import math
import os
import queue
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection, Pipe
from multiprocessing.context import ForkProcess
from typing import Any, TypeVar

from sral_batch.errors import Reason, RunError, SralBatchError, UnreadableProduct

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
"""Options of glibc's mallopt."""

_caller: Connection | None = None
"""In a reader process, the pipe to the process that waits for it."""


def in_reader() -> bool:
    """Whether this is a reader process, which does one thing at a time."""
    return _caller is not None


def begin(step: str | None, seconds: float) -> None:
    """Tell the caller which step of a long call begins now, and its time limit. Outside a reader it does nothing."""
    if _caller:
        _caller.send((None, (step, seconds)))
        _end_after(seconds)


def _end_after(seconds: float) -> None:
    # For a caller that is stopped, or killed where `_end_with` has no effect.
    signal.alarm(math.ceil(seconds) + 10)


def main() -> None:
    """Serve as a reader in a new interpreter. The arguments are its end of the pipe, and a module to import first."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    import_module(sys.argv[2])
    serve(Connection(int(sys.argv[1])), lifeline=sys.stdin.fileno())


def serve(pipe: Connection, lifeline: int) -> None:
    """Answer the calls that come through the pipe, until the caller closes it or the pipe `lifeline`."""
    global _caller
    _caller = pipe
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides; closing the pipe ends the reader.
    _end_with(lifeline)
    _tune_malloc()
    with suppress(EOFError, ConnectionError):
        pipe.send(True)
        while True:
            pipe.send(_run_call(*pipe.recv()))


def _end_with(lifeline: int) -> None:
    """Have Linux end this process when the other end of a pipe closes, as it does when the caller is killed.

    It sends SIGIO then. A thread that watched the pipe would not get its turn while HDF5 loops.
    """
    signal.signal(signal.SIGIO, signal.SIG_DFL)
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _run_call(function: Any, arguments: tuple[Any, ...], seconds: float) -> tuple[bool, Any]:
    """Call a function under a time limit. Returns whether it succeeded, and its result or error."""
    _end_after(seconds)
    try:
        return True, function(*arguments)
    except (SralBatchError, OSError) as error:
        return False, error
    except Exception:
        return False, RunError(f"a reader failed:\n{traceback.format_exc()}")
    finally:
        signal.alarm(0)


def _tune_malloc() -> None:
    """Keep freed memory in the heap: glibc would return each array's pages, and fault them in again for the next.

    32 MB is the most that glibc allows. It takes in a half orbit's waveforms, where they are stored as one chunk.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 32 << 20)
        mallopt(M_TRIM_THRESHOLD, 160 << 20)


Result = TypeVar("Result")

START_SECONDS = 600
ENVIRONMENT = {
    # One core a reader.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "HDF5_USE_FILE_LOCKING": "FALSE",
    # Arrow's own allocator would keep a second heap.
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


class ReaderLost(UnreadableProduct):
    """A reader process crashed or hung. `step` is what it had last begun."""

    def __init__(self, message: str, reason: Reason = Reason.CRASHED, step: str | None = None) -> None:
        super().__init__(message, reason=reason)
        self.step = step


class _Fork(ForkProcess):
    """A reader that shares the memory of this process's libraries. It is ended as a Popen is."""

    def __init__(self, ours: tuple[Connection, ...], pipe: Connection, lifeline: Connection) -> None:
        super().__init__(daemon=True)
        self._ours, self._pipe, self._lifeline = ours, pipe, lifeline
        self.start()

    def run(self) -> None:
        for end in self._ours:
            end.close()
        serve(self._pipe, self._lifeline.fileno())

    def wait(self, seconds: float) -> int:
        self.join(seconds)
        if self.exitcode is None:
            raise subprocess.TimeoutExpired("a reader", seconds)
        return self.exitcode


def _new_interpreter(module: str, pipe: Connection, lifeline: Connection) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {serve.__module__} as it; it.main()", str(pipe.fileno()), module],
        stdin=lifeline.fileno(),
        pass_fds=[pipe.fileno()],
        env=os.environ | ENVIRONMENT,
    )


class Reader:
    """The caller's handle on one reader process."""

    def __init__(self, module: str | None) -> None:
        """Start a new interpreter that imports `module`, or with None a fork of this process."""
        self._pipe, pipe = Pipe()
        lifeline, self._lifeline = Pipe(duplex=False)
        with pipe, lifeline:
            ours = self._pipe, self._lifeline
            self._process = _new_interpreter(module, pipe, lifeline) if module else _Fork(ours, pipe, lifeline)
        self._started = False
        self.step: str | None = None
        self.seconds = 0.0

    def call(self, function: Callable[..., Any], arguments: tuple[Any, ...], seconds: float) -> tuple[bool, Any]:
        """Call a function in the reader. Returns whether it succeeded, and its result or error.

        Raises EOFError or TimeoutError if the reader is lost.
        """
        if not self._started:
            # Imports do not count against a product's time, and their failure is not a product's fault.
            if not self._pipe.poll(START_SECONDS) or not self._has_started():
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

    def _has_started(self) -> bool:
        try:
            return bool(self._pipe.recv())
        except (EOFError, ConnectionError):
            return False

    def disconnect(self) -> None:
        """Close this process's ends of the pipes to the reader."""
        self._pipe.close()
        self._lifeline.close()

    def stop(self) -> str:
        """End the process, and say how it ended."""
        self._process.kill()
        self.disconnect()
        try:
            status = self._process.wait(5)
        except subprocess.TimeoutExpired:  # Stuck in the kernel, on a dead mount.
            return "it cannot be ended"
        return (signal.strsignal(-status) or f"signal {-status}") if status < 0 else f"exit status {status}"


_idle: queue.SimpleQueue[Reader] = queue.SimpleQueue()


def _forget_readers() -> None:
    """Drop the parent's readers in a forked child, which could otherwise receive the answer to another's call."""
    while not _idle.empty():
        _idle.get().disconnect()


os.register_at_fork(after_in_child=_forget_readers)


def fork_readers(count: int) -> None:
    """Fork readers that share this process's libraries, which saves their memory and their start.

    That is safe only in a process that has ENVIRONMENT, has made its imports, and has begun no work.
    """
    gc.freeze()  # As Python's manual advises before a fork: a collection in a child would copy the shared pages.
    for _ in range(count):
        _idle.put(Reader(None))


@atexit.register
def stop_readers() -> None:
    """End the readers that wait for a call. A later call starts a new one."""
    while not _idle.empty():
        _idle.get().stop()


def isolated(function: Callable[..., Result], arguments: tuple[Any, ...], seconds: float) -> Result:
    """Call `function(*arguments)` in a reader process. A crash, or more than `seconds`, raises ReaderLost."""
    # A reader may die of something else than this product, so a second, fresh one must confirm a crash.
    for fresh in (False, True):
        reader = _idle_or_new_reader(function.__module__, fresh)
        try:
            succeeded, answer = reader.call(function, arguments, seconds)
        except TimeoutError:
            reader.stop()
            cause = f"reading it timed out, past the limit max_seconds = {reader.seconds:g}"
            raise ReaderLost(cause, Reason.TIMED_OUT, reader.step) from None
        except (EOFError, ConnectionError):
            ending = reader.stop()
            continue
        except BaseException:  # In a notebook, an interrupted call would otherwise go on.
            reader.stop()
            raise
        _idle.put(reader)
        if not succeeded:
            raise answer
        result: Result = answer
        return result
    if ending == signal.strsignal(signal.SIGBUS):  # What an I/O error under a memory map gives.
        raise ReaderLost(f"it cannot be read: {ending}", Reason.NO_ACCESS, reader.step)
    raise ReaderLost(f"it crashed its reader twice ({ending})", Reason.CRASHED, reader.step)


def _idle_or_new_reader(module: str, fresh: bool) -> Reader:
    try:
        return Reader(module) if fresh else _idle.get_nowait()
    except queue.Empty:
        return Reader(module)
