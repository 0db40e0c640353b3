"""End a whole run at once from within a job, as when a service refuses the credentials.

Snakemake would go on with the other jobs, repeat this one, and end with status 1. A cluster job's words do
not even reach it. So the job leaves a note, which the launcher and every later job look for.
"""

import os
import threading
import time
from contextlib import suppress
from pathlib import Path

from sral_batch import atomic, layout
from sral_batch.errors import UsageError

HALT_NOTE = layout.WORK / "halted.json"


def halt(out: Path, run: str, error: UsageError) -> None:
    with suppress(OSError):
        atomic.write_json(out / HALT_NOTE, {"run": run, "message": str(error)})


def check_not_halted(out: Path, run: str) -> None:
    """Raises the UsageError that a job of this run has met."""
    note = atomic.read_json(out / HALT_NOTE, {})
    if note.get("run") == run:
        raise UsageError(note["message"]) from None


OWNER_VARIABLE = "SRAL_BATCH_OWNER"


def claim_ownership() -> None:
    os.environ[OWNER_VARIABLE] = str(os.getpid())


def end_with_owner() -> None:
    """Cluster jobs inherit the variable but are no descendants of the owner: they finish their shard."""
    if OWNER_VARIABLE not in os.environ:
        return
    import psutil  # Not in the thread: a job forks its readers, which must inherit no import half done.

    owner = int(os.environ[OWNER_VARIABLE])

    def is_ancestor() -> bool:
        try:
            return any(parent.pid == owner for parent in psutil.Process().parents())
        except psutil.Error:
            return False

    def watch() -> None:
        while is_ancestor():
            time.sleep(0.25)
        os._exit(1)  # No other exit of a thread ends its process.

    if is_ancestor():
        threading.Thread(target=watch, daemon=True).start()
