"""The history as one Parquet file, so that it is replaced whole: a row per member, and the ledger as metadata."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch import atomic, typed
from sral_batch.conclusions.findings.ledger import Ledger
from sral_batch.errors import UsageError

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


def write_history(path: Path, ledger: Ledger, members: pa.Table) -> None:
    about = {VERSION_KEY: str(FORMAT_VERSION), LEDGER_KEY: atomic.json_text(typed.plain(ledger))}
    with atomic.replacing(path) as draft, draft.open("wb") as stream:
        pq.write_table(members.replace_schema_metadata(about), stream, compression="zstd", write_page_checksum=True)


def read_ledger(path: Path) -> Ledger | None:
    if not path.exists():
        return None
    with _opened(path) as file:
        return typed.restore(Ledger, json.loads(file.schema_arrow.metadata[LEDGER_KEY]))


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
