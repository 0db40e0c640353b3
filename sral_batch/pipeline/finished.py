"""A finished run, for the commands that work from its results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch import layout, shell
from sral_batch.archive.sources import Source
from sral_batch.catalogue.storage import read_pack_index
from sral_batch.catalogue.updates import with_packs
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.config.yaml_input import validate
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Entry
from sral_batch.extracts.store import Store
from sral_batch.findings.history import read_history
from sral_batch.findings.summary_file import read_summary
from sral_batch.physics.calibration import Calibrations
from sral_batch.tables.rows.findings import FindingRow
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow
from sral_batch.tables.storage import open_table, read_frame, read_table, table_path

FILE_COLUMNS = ("product", "file", "file_size", "file_mtime_ns")


@dataclass(frozen=True)
class FinishedRun:
    """A results folder and its summary."""

    out: Path
    summary: dict[str, Any]

    @classmethod
    def at(cls, out: Path) -> "FinishedRun":
        """Open a results folder. Raises UsageError if it holds no results."""
        summary = read_summary(out / layout.SUMMARY)
        if "archive_roots" not in summary or not table_path(out / layout.TABLES, "products").is_file():
            raise UsageError(f"{out} holds no results: make them with {shell.run_command(out)}")
        return cls(out, summary)

    @cached_property
    def config(self) -> Config:
        return validate(Config, self.summary["config"], str(self.out / layout.SUMMARY))

    @cached_property
    def settings(self) -> AuditSettings:
        """The run's settings, with the constants that it had."""
        return self.config.audit_settings(Calibrations.from_json(self.summary["constants"]))

    @property
    def extracts(self) -> Path:
        """The folder of the run's extracts, also if the results have been moved since."""
        return Path(self.config.extracts or self.out / layout.EXTRACTS)

    def store(self) -> Store:
        """Open the run's extracts. The catalogue tells which packs hold a product, but for those that are newer."""
        catalogue, _ = with_packs(read_pack_index(self.out / layout.CATALOGUE), self.extracts)
        return catalogue.store(self.extracts)

    def rows(self, table: str, *columns: str) -> Iterator[Any]:
        """Yield the rows of one of the run's tables, with these columns."""
        for batch in read_table(self.out / layout.TABLES, table, columns or None).to_batches(10_000):
            yield from batch.to_pylist()

    def offset_periods(self) -> tuple[list[OffsetPeriodRow], list[OffsetExceptionRow]]:
        """Read the periods of the offsets and their exceptions, or work them out if the results lack any of that."""
        tables = self.out / layout.TABLES
        if table_path(tables, "offset_periods").exists():
            with open_table(tables, "offset_periods") as file:
                if set(file.schema_arrow.names) >= set(OffsetPeriodRow.__annotations__):
                    return list(self.rows("offset_periods")), list(self.rows("offset_exceptions"))
        from sral_batch.offset_periods import periods_and_exceptions  # It needs pandas.

        return periods_and_exceptions(partial(read_frame, tables), self.config.target_calibration)

    def findings(self) -> list[FindingRow]:
        """Read the rows of the findings table. Raises UsageError if the results lack it."""
        if not table_path(self.out / layout.TABLES, "findings").exists():
            raise UsageError(f"{self.out} holds no table of findings: first run {shell.run_command(self.out)}")
        return list(self.rows("findings"))

    def products_of(self, ids: Sequence[str]) -> list[str]:
        """The products, or the files and folders, that these findings touch in the last run, in order of time."""
        history = read_history(self.out / layout.HISTORY, with_members=True)
        if history is None:
            return []
        members = history.members
        own = members.filter(pc.and_(members["seen"], pc.is_in(members["id"], pa.array(ids, pa.string()))))
        return list(
            filter(None, dict.fromkeys(own.select(["start", "product"]).sort_by("start")["product"].to_pylist()))
        )

    def entry(self, store: Store, row: Any) -> Entry | None:
        """The store's entry for the copy in a row of the products table."""
        return store.entry_for(row["product"], Source.from_row(row))
