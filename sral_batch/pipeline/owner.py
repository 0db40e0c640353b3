"""Let Snakemake and its local jobs end when the run that holds the lock is killed."""

import os
import threading
import time

VARIABLE = "SRAL_BATCH_OWNER"


def claim() -> None:
    os.environ[VARIABLE] = str(os.getpid())


def end_with_owner() -> None:
    """Cluster jobs inherit the variable but are no descendants of the owner: they finish their shard."""
    if VARIABLE in os.environ:
        threading.Thread(target=_watch, args=(int(os.environ[VARIABLE]),), daemon=True).start()


def _watch(pid: int) -> None:
    import psutil

    def is_ancestor() -> bool:
        try:
            return any(parent.pid == pid for parent in psutil.Process().parents())
        except psutil.Error:
            return False

    if is_ancestor():
        while is_ancestor():
            time.sleep(0.25)
        os._exit(1)
