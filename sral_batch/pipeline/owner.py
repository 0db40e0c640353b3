"""Let Snakemake and its local jobs end when the run that holds the lock is killed."""

import os
import threading
import time

VARIABLE = "SRAL_BATCH_OWNER"


def claim() -> None:
    os.environ[VARIABLE] = str(os.getpid())


def end_with_owner() -> None:
    """Cluster jobs inherit the variable but are no descendants of the owner: they finish their shard."""
    if VARIABLE not in os.environ:
        return
    import psutil  # Not in the thread: a job forks its readers, which must inherit no import half done.

    owner = int(os.environ[VARIABLE])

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
