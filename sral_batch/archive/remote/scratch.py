"""Folders for downloads. What a killed process left is removed by the next one that downloads."""

import fcntl
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sral_batch.errors import RunError

PREFIX = "sral-batch-fetch-"
LOCK = "lock"
ABANDONED_S = 2 * 86400
"""For folders whose lock proves nothing: those of another host, or on a file system without locks."""


def _host() -> str:
    return re.sub(r"\W", "_", socket.gethostname(), flags=re.ASCII)


@contextmanager
def scratch_folder(scratch: str | None) -> Iterator[Path]:
    """A private folder, locked for as long as this process needs it."""
    try:
        # By its suffix, a walk through an archive passes over it.
        folder = Path(tempfile.mkdtemp(".tmp", f"{PREFIX}{_host()}-", scratch))
        lock = (folder / "new").open("wb")
    except OSError as error:
        place = scratch or tempfile.gettempdir()
        raise RunError(f"cannot download into the scratch folder {place}: {error.strerror}") from None
    try:
        with lock:
            # It gets its name once it is held, so that no sweep finds it free.
            with suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                (folder / "new").rename(folder / LOCK)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def sweep(scratch: str | None) -> None:
    for folder in Path(scratch or tempfile.gettempdir()).glob(f"{PREFIX}*"):
        with suppress(OSError):
            status = folder.lstat()
            if status.st_uid == os.getuid() and (time.time() - status.st_mtime > ABANDONED_S or _is_free(folder)):
                shutil.rmtree(folder)


def _is_free(folder: Path) -> bool:
    """Raises OSError if the lock is held, or missing."""
    if not folder.name.startswith(f"{PREFIX}{_host()}-"):
        return False
    with (folder / LOCK).open("r+b") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return True
