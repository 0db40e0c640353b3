"""Where a results folder keeps its history of findings, and which of them a run has told.

The tables job writes the next history, and publishing puts it in place. Only a run that reaches its end notes
that revision as told, so that what a killed run found is still new to the next.
"""

from pathlib import Path

from sral_batch import atomic, typed
from sral_batch.conclusions.findings.ledger import Telling
from sral_batch.pipeline import layout

FORMAT_VERSION = 2
FOLDER = Path(".history")
"""Apart from layout.WORK, which may be deleted."""
HISTORY = FOLDER / "findings.parquet"
NEXT_HISTORY = "findings.history"
"""In the tables job's folder."""
REPORTED_COPY = FOLDER / "reported.json"


def last_telling(out: Path) -> Telling | None:
    """The history's copy of the note stands in where the work folder has been deleted."""
    has_work = (out / layout.PUBLISHED).exists() or (out / layout.REPORTED).exists()
    note = atomic.read_json(out / (layout.REPORTED if has_work else REPORTED_COPY), {})
    try:
        return typed.restore(Telling, note)
    except (AttributeError, TypeError, ValueError):  # None yet, or that of the first release.
        return None


def note_telling(out: Path, telling: Telling) -> None:
    for name in (REPORTED_COPY, layout.REPORTED):
        atomic.write_json(out / name, {"format_version": FORMAT_VERSION, **typed.plain(telling)})


def revision(path: Path) -> str | None:
    from sral_batch.conclusions.findings.history import read_ledger  # Snakemake need not wait for pyarrow.

    ledger = read_ledger(path)
    return ledger.revision if ledger else None
