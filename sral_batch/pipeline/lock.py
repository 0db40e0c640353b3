"""One run at a time in a folder, with nothing to unlock after a crash.

The kernel's lock ends with its process. Where the file system has none, or none that other hosts see,
a note in the lock file decides: its process is looked up on this host, and its heartbeat from another.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from sral_batch.errors import RunError
from sral_batch.pipeline import layout

HEARTBEAT_S = 10
SILENCE_S = 120
"""A run on another host whose heartbeat has stopped for this long is dead."""
SETTLE_S = 0.3


def is_alive(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - started) < 5
    except psutil.Error:
        return False


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    path = folder / layout.WORK / "lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0) as file:
        descriptor = file.fileno()
        kernel = _kernel_lock(descriptor)
        holder = _note(descriptor)
        if kernel is False or _is_running(holder, descriptor, mine["host"], trust_kernel=bool(kernel)):
            raise _refusal(folder, holder)
        # Padded and written in place, the note needs no new block on a full disk.
        os.pwrite(descriptor, json.dumps(mine).encode().ljust(512), 0)
        os.fsync(descriptor)
        if kernel is None:  # Of two runs that start together, the last to write wins.
            time.sleep(SETTLE_S)
            if (holder := _note(descriptor)) != mine:
                raise _refusal(folder, holder)
        stopped = threading.Event()
        threading.Thread(target=_beat, args=(path, stopped), daemon=True).start()
        try:
            yield
        finally:
            stopped.set()
            with suppress(OSError):
                os.pwrite(descriptor, b" " * 512, 0)


def _kernel_lock(descriptor: int) -> bool | None:
    """True if it is ours now, False if another has it, None if the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _note(descriptor: int) -> dict[str, Any]:
    try:
        return dict(json.loads(os.pread(descriptor, 512, 0)))
    except ValueError:
        return {}


def _is_running(holder: dict[str, Any], descriptor: int, host: object, trust_kernel: bool) -> bool:
    if not holder:
        return False
    if holder["host"] != host:
        return time.time() - os.fstat(descriptor).st_mtime < SILENCE_S
    return not trust_kernel and is_alive(holder["pid"], holder["started"])


def _refusal(folder: Path, holder: dict[str, Any]) -> RunError:
    who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
    return RunError(f"another run is using {folder}{who}: it is locked until that run ends")


def _beat(path: Path, stopped: threading.Event) -> None:
    while not stopped.wait(HEARTBEAT_S):
        with suppress(OSError):
            os.utime(path)
