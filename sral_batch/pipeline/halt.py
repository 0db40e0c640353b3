"""End a whole run at once from within a job, as when a service refuses the credentials.

Snakemake would go on with the other jobs, repeat this one, and end with status 1. A cluster job's words do
not even reach it. So the job leaves a note, which the launcher and every later job look for.
"""

from contextlib import suppress
from pathlib import Path

from sral_batch import atomic
from sral_batch.errors import UsageError
from sral_batch.pipeline import layout

NOTE = layout.WORK / "halted.json"


def declare(out: Path, run: str, error: UsageError) -> None:
    with suppress(OSError):
        atomic.write_json(out / NOTE, {"run": run, "message": str(error)})


def check(out: Path, run: str) -> None:
    """Raises the UsageError that a job of this run has met."""
    note = atomic.read_json(out / NOTE, {})
    if note.get("run") == run:
        raise UsageError(note["message"]) from None
