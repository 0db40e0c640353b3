"""The history as one Parquet file, so that it is replaced whole: a row per member, and the ledger as metadata.

The tables job writes the next history, and publishing puts it in place. Only a run that reaches its end notes
that revision as told, so that what a killed run found is still new to the next.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch import atomic, layout, typed
from sral_batch.errors import UsageError
from sral_batch.findings.model import FindingHistory, LastReport

FORMAT_VERSION = 1
VERSION_KEY, LEDGER_KEY = b"sral_batch_history_version", b"ledger"
_TIME, _WORD = pa.timestamp("us", tz="UTC"), pa.dictionary(pa.int32(), pa.string())
MEMBERS = pa.schema([
    ("unit", _WORD),
    ("id", _WORD),  # Empty for what an earlier release reported, until a run sees it.
    ("product", pa.string()),
    ("detail", _WORD),
    ("other", pa.string()),
    ("start", _TIME),
    ("stop", _TIME),
    ("size_db", pa.float64()),
    ("folder", _WORD),
    ("view", _WORD),
    ("joined", _TIME),
    ("told", pa.bool_()),
    ("seen", pa.bool_()),
])  # fmt: skip


def write_history(path: Path, ledger: FindingHistory, members: pa.Table) -> None:
    about = {VERSION_KEY: str(FORMAT_VERSION), LEDGER_KEY: atomic.json_text(typed.plain(ledger))}
    with atomic.replacing(path) as draft, draft.open("wb") as stream:
        pq.write_table(members.replace_schema_metadata(about), stream, compression="zstd", write_page_checksum=True)


def read_ledger(path: Path) -> FindingHistory | None:
    if not path.exists():
        return None
    with _opened(path) as file:
        return typed.restore(FindingHistory, json.loads(file.schema_arrow.metadata[LEDGER_KEY]))


def read_members(path: Path) -> pa.Table:
    with _opened(path) as file:
        return file.read(use_threads=False).replace_schema_metadata()


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    with path.open("rb") as stream:
        try:
            file = pq.ParquetFile(stream, page_checksum_verification=True)
            stated = int(file.schema_arrow.metadata[VERSION_KEY])
            if stated == FORMAT_VERSION:
                yield file
        except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
            raise UsageError(
                f"the history of findings in {path.absolute()} is damaged ({error}): restore it, or delete it,"
                " and every finding will be new again"
            ) from None
    if stated != FORMAT_VERSION:
        raise UsageError(f"{path.absolute()} has format version {stated}; this sral-batch reads {FORMAT_VERSION}")


REPORT_FORMAT_VERSION = 2
FOLDER = Path(".history")
"""Apart from layout.WORK, which may be deleted."""
HISTORY = FOLDER / "findings.parquet"
NEXT_HISTORY = "findings.history"
"""In the tables job's folder."""
REPORTED_COPY = FOLDER / "reported.json"


def last_report(out: Path) -> LastReport | None:
    """The history's copy of the note stands in where the work folder has been deleted."""
    has_work = (out / layout.PUBLISHED).exists() or (out / layout.REPORTED).exists()
    note = atomic.read_json(out / (layout.REPORTED if has_work else REPORTED_COPY), {})
    try:
        return typed.restore(LastReport, note)
    except (AttributeError, TypeError, ValueError):  # None yet, or that of the first release.
        return None


def note_report(out: Path, telling: LastReport) -> None:
    for name in (REPORTED_COPY, layout.REPORTED):
        atomic.write_json(out / name, {"format_version": REPORT_FORMAT_VERSION, **typed.plain(telling)})


def revision(path: Path) -> str | None:
    # Snakemake need not wait for pyarrow.

    ledger = read_ledger(path)
    return ledger.revision if ledger else None
