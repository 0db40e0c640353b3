"""End a run early: when a job meets a usage error, and when the command that holds the lock is killed."""

import os
import signal
import threading
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from sral_batch import atomic, layout
from sral_batch.errors import UsageError


def halt(out: Path, run: str, error: UsageError) -> None:
    """Leave an error for the command and every later job of this run to find.

    Snakemake would go on with the other jobs, repeat this one, and end with status 1, and a cluster job's output does
    not even reach it.
    """
    with suppress(OSError):
        atomic.write_json(out / layout.HALTED, {"run": run, "message": str(error)})


def check_not_halted(out: Path, run: str) -> None:
    """Raise the UsageError that a job of this run has left, if there is one."""
    note = atomic.read_json(out / layout.HALTED, {})
    if note.get("run") == run:
        raise UsageError(note["message"]) from None


OWNER_VARIABLE = "SRAL_BATCH_OWNER"
"""The environment variable with the id of the process that holds the lock."""


def ownership() -> dict[str, str]:
    """The environment in which the death of this process ends Snakemake and the local jobs."""
    return {OWNER_VARIABLE: str(os.getpid())}


def end_with_owner() -> None:
    """Kill this process if the command that started it dies, or any process between the two.

    Cluster jobs inherit the variable, but are no descendants of that command, so they finish their work.
    """
    if OWNER_VARIABLE not in os.environ:
        return
    import psutil  # Not in the thread: a job forks its readers, which must inherit no import half done.

    owner = int(os.environ[OWNER_VARIABLE])

    try:
        ids = [ancestor.pid for ancestor in psutil.Process().parents()]
    except psutil.Error:
        return
    if owner not in ids:
        return
    descent = [os.getpid(), *ids[: ids.index(owner) + 1]]

    def watch() -> None:
        # The children of a process that dies get another parent at once, even if nobody has waited for it yet.
        with suppress(psutil.Error):
            children = [(psutil.Process(child), parent) for child, parent in pairwise(descent)]
            while all(child.ppid() == parent for child, parent in children):
                time.sleep(0.25)
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
