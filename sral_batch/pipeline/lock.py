"""The lock that allows one run at a time in a folder, and needs no unlocking after a crash.

A run holds two locks of the filelock library. The kernel's ends with its process, but some file systems have none, or
none that other hosts see, as Lustre with localflock. The lease is a file that names its holder, who keeps touching it.
"""

import errno
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, SoftFileLease, Timeout

from sral_batch import layout
from sral_batch.errors import RunError

KERNEL_LOCK = layout.WORK / "lock"
LEASE = layout.WORK / "lease"
HEARTBEAT_S = 10
SILENCE_S = 120
"""A run whose lease has not been touched for this long is dead."""
SETTLE_S = 1
"""The time that runs which start together get to clear a dead run's lease away, before one of them takes its own."""
TAKEOVER_S = 0.2
"""filelock needs a second try to take over from a process that has died on this host."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder's lock for the block. Raises RunError if another run has it, or took it over meanwhile."""
    (folder / layout.WORK).mkdir(parents=True, exist_ok=True)
    lease = SoftFileLease(folder / LEASE, lease_duration=SILENCE_S, heartbeat_interval=HEARTBEAT_S, thread_local=False)
    with ExitStack() as held:
        try:
            has_kernel_lock = _take_kernel_lock(folder, held)
            if _is_abandoned(lease, folder, has_kernel_lock):
                lease.force_break()
                time.sleep(SETTLE_S)
            _take_lease(lease, held, has_kernel_lock)
        except Timeout:
            raise RunError(f"another run is using {folder}{_holder(lease)}: it is locked until that run ends") from None
        yield
    if lease.compromise:
        raise RunError(f"another run{_holder(lease)} took over {folder} while this one stood still: run it again")


def _take_kernel_lock(folder: Path, held: ExitStack) -> bool:
    """Add the kernel's lock to `held`. Returns False if the file system has none, and raises Timeout if it is taken."""
    try:
        held.enter_context(FileLock(folder / KERNEL_LOCK, blocking=False, thread_local=False, fallback_to_soft=False))
    except Timeout:
        raise
    except OSError:
        return False
    return True


def _is_abandoned(lease: SoftFileLease, folder: Path, has_kernel_lock: bool) -> bool:
    """Whether a folder has a lease whose holder is dead.

    filelock would tell only after watching the lease for SILENCE_S, and never if its holder died before signing it.
    """
    owner = lease.owner
    # After the question mark stands the holder's namespace of process ids, which a restarted container does not share.
    if has_kernel_lock and owner and owner.hostname.partition("?")[0] == socket.gethostname():
        return True
    try:
        last_beat = (folder / LEASE).stat().st_mtime
    except FileNotFoundError:
        return False
    # The time now is asked of the file system too, since this host's clock may differ from its server's.
    (folder / KERNEL_LOCK).touch()
    return (folder / KERNEL_LOCK).stat().st_mtime - last_beat > SILENCE_S


def _take_lease(lease: SoftFileLease, held: ExitStack, has_kernel_lock: bool) -> None:
    """Add the lease to `held`, or raise Timeout. On a full disk the kernel's lock will do, so that `prune` can run."""
    try:
        held.enter_context(lease.acquire(timeout=TAKEOVER_S))
    except OSError as error:
        if not (has_kernel_lock and error.errno in (errno.ENOSPC, errno.EDQUOT)):
            raise


def _holder(lease: SoftFileLease) -> str:
    """The process that a lease names, in brackets for a message. Empty if it names none."""
    owner = lease.owner
    return f" (process {owner.pid} on {owner.hostname.partition('?')[0]})" if owner else ""
