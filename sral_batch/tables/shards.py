"""What the stages after the audit read from a shard's folder, and leave in their own."""

from collections.abc import Iterable
from pathlib import Path

from sral_batch.audit.audited import CHANGED, Audited, Failure, audited_products
from sral_batch.execution.outcome import Outcome
from sral_batch.tables.storage import read_table, writing

AUDITED_COLUMNS = (
    "product", "mode", "verdict", "message", "superseded", "header_satellite", "calibration", "fitted_calibration",
    "offset_db", "n_records", "n_compared", "residual_mean_db", "file", "file_size", "file_mtime_ns", "unpacked_size",
)  # fmt: skip


def audited_in(folders: Iterable[str | Path]) -> dict[str, Audited]:
    tables = (read_table(Path(folder), "products", AUDITED_COLUMNS) for folder in folders)
    return audited_products(row for table in tables for row in table.to_pylist())


def write_problems(folder: Path, stage: str, failures: list[Failure]) -> Outcome:
    with writing(folder, "problems") as table:
        for failure in failures:
            table.add_row({"stage": stage, **failure._asdict()})
    return Outcome(failures=len(failures), stale=any(CHANGED in failure.message for failure in failures))
