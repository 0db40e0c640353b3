"""The lock that allows one run at a time in a folder, and needs no unlocking after a crash.

The kernel's lock ends with its process. Where the file system has none, or none that other hosts see, the holder that
is written in the lock file decides: its process is looked up on this host, and its heartbeat from another.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import psutil

from sral_batch import layout
from sral_batch.errors import RunError

HEARTBEAT_S = 10
SILENCE_S = 120
"""A run on another host whose heartbeat has stopped for this long is dead."""
GATE_S = 5
"""A gate file that stays for this long was left by a run that was killed while it took the lock."""
SETTLE_S = 1
HOLDER_BYTES = 512


@dataclass(frozen=True)
class Holder:
    """The process that holds a lock, as the lock file gives it."""

    host: str
    pid: int
    started: float
    beat: int = field(default=0, compare=False)
    """When it last wrote the file, in seconds since 1970. The first release touched the file instead."""


def is_alive(pid: int, started: float) -> bool:
    """Whether the process that had this id and start time still runs on this host."""
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - started) < 5
    except psutil.Error:
        return False


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock for the block. Raises RunError if another run has it, or took it over meanwhile."""
    path = folder / layout.WORK / "lock"
    path.parent.mkdir(parents=True, exist_ok=True)
    this_run = Holder(socket.gethostname(), os.getpid(), psutil.Process().create_time())
    with ExitStack() as stack:
        with _gate(path.with_name("lock.gate")) as alone:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            kernel, holder = _kernel_lock(descriptor), _read(descriptor)
            if kernel is False or (
                holder and _is_running(holder, descriptor, this_run.host, trust_kernel=bool(kernel))
            ):
                raise _refusal(folder, holder)
            _write(descriptor, this_run)
        if not alone:  # Of two runs that start together, the last to write wins.
            time.sleep(SETTLE_S)
            if (holder := _read(descriptor)) != this_run:
                raise _refusal(folder, holder)
        stack.enter_context(_heartbeat(descriptor, this_run))
        yield
        if (holder := _read(descriptor)) != this_run:
            raise RunError(f"another run{_who(holder)} took over {folder} while this one stood still: run it again")


@contextmanager
def _gate(path: Path) -> Iterator[bool]:
    """Let one run at a time read and write the lock file. Yields whether that is certain.

    Creating a file exclusively is atomic between hosts even where flock is not, as on Lustre with localflock.
    """
    alone, deadline = False, time.monotonic() + GATE_S
    while not alone and time.monotonic() < deadline:
        try:
            path.touch(exist_ok=False)
            alone = True
        except FileExistsError:
            time.sleep(0.02)
        except OSError:  # A full disk must not keep out the run that would free it.
            break
    try:
        yield alone
    finally:
        with suppress(OSError):
            path.unlink()


@contextmanager
def _heartbeat(descriptor: int, this_run: Holder) -> Iterator[None]:
    """Write the lock file again every few seconds during the block, and blank it at the end."""

    def renew(holder: Holder | None) -> None:
        with suppress(OSError):
            if _read(descriptor) == this_run:
                _write(descriptor, holder)

    def beat() -> None:
        while not stopped.wait(HEARTBEAT_S):
            renew(this_run)

    stopped, thread = threading.Event(), threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
        renew(None)


def _kernel_lock(descriptor: int) -> bool | None:
    """Try flock: True if the lock is ours now, False if another has it, None if the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _read(descriptor: int) -> Holder | None:
    with suppress(AttributeError, OSError):  # NFS would answer from this host's cache.
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    try:
        holder = json.loads(os.pread(descriptor, HOLDER_BYTES, 0))
        return Holder(holder["host"], int(holder["pid"]), float(holder["started"]), int(holder.get("beat", 0)))
    except (ValueError, TypeError, KeyError):
        return None


def _write(descriptor: int, holder: Holder | None) -> None:
    text = json.dumps(asdict(replace(holder, beat=int(time.time())))) if holder else ""
    # Padded and written in place, the note needs no new block on a full disk.
    os.pwrite(descriptor, text.encode().ljust(HOLDER_BYTES), 0)
    os.fsync(descriptor)


def _is_running(holder: Holder, descriptor: int, host: str, trust_kernel: bool) -> bool:
    """Whether the run that is written in the lock file still lives."""
    if holder.host != host:
        # A file's time may lag between hosts (GPFS), and the holder's clock may be slow: either sign of life counts.
        return time.time() - max(holder.beat, os.fstat(descriptor).st_mtime) < SILENCE_S
    return not trust_kernel and is_alive(holder.pid, holder.started)


def _who(holder: Holder | None) -> str:
    return f" (process {holder.pid} on {holder.host})" if holder else ""


def _refusal(folder: Path, holder: Holder | None) -> RunError:
    return RunError(f"another run is using {folder}{_who(holder)}: it is locked until that run ends")
