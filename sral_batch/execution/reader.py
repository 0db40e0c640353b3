"""A reader process's own side: it answers calls until its caller hangs up."""

import ctypes
import math
import signal
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any

from sral_batch.errors import RunError, SralBatchError
from sral_batch.execution.collector import importing

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
"""Options of glibc's mallopt."""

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


def main() -> None:
    """In a new interpreter, which is given its end of the pipe and the module that it will need."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with importing():
        import_module(sys.argv[2])
    serve(Connection(int(sys.argv[1])))


def serve(pipe: Connection) -> None:
    """A reader's whole life."""
    global _caller
    _caller = pipe
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller decides; closing the pipe ends the reader.
    _keep_the_heap()
    with suppress(EOFError, ConnectionError):
        pipe.send(True)
        while True:
            pipe.send(_answer(*pipe.recv()))


def _answer(function: Any, arguments: tuple[Any, ...], seconds: float) -> tuple[bool, Any]:
    _end_after(seconds)
    try:
        return True, function(*arguments)
    except (SralBatchError, OSError) as error:
        return False, error
    except Exception:
        return False, RunError(f"a reader failed:\n{traceback.format_exc()}")
    finally:
        signal.alarm(0)


def _keep_the_heap() -> None:
    """glibc would hand each array's pages back to the kernel, and fault them in again for the next.

    It still does so for the arrays of very long products, which would otherwise leave the heap full of holes.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_MMAP_THRESHOLD, 4 << 20)
        mallopt(M_TRIM_THRESHOLD, 160 << 20)
