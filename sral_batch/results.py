"""A run's tables while they are being concluded, and what else is known of the run."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyarrow as pa

from sral_batch.archive.names import ProductName
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.tables import storage


@dataclass
class Results:
    folder: Path
    """It holds the tables that were joined from the jobs' parts."""
    config: Config
    settings: AuditSettings
    selected: list[ProductName]
    """Those of the products table."""
    held: list[ProductName]
    """All that the archives hold, selected or not."""
    catalogued: list[ProductName] | None = None
    """What the catalogue lists, if the config names one."""
    _added: dict[str, list[pa.Table]] = field(default_factory=dict)

    def frame(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """A table as it stands. Name the columns: those of a mission's products take a few hundred megabytes."""
        if name not in self._added and storage.table_path(self.folder, name).exists():
            return storage.read_frame(self.folder, name, columns)
        table = pa.concat_tables([storage.schema(name).empty_table(), *self._added.get(name, [])])
        return storage.to_frame(table.select(list(columns or table.column_names)))

    @staticmethod
    def empty(name: str) -> pa.Table:
        return storage.schema(name).empty_table()

    def row_groups(self, name: str) -> Iterator[pa.Table]:
        """A joined table, a row group at a time, for one that is too large to hold whole."""
        if storage.table_path(self.folder, name).exists():
            yield from storage.row_groups(self.folder, name)

    def add(self, name: str, rows: pd.DataFrame | Iterable[Mapping[str, object]]) -> None:
        """Add to a table that is concluded. Of a joined table, what is added takes its place."""
        self._added.setdefault(name, []).append(storage.table_of(name, rows))

    def write(self, names: Iterable[str]) -> None:
        """Write what was added. Of these names, a table that nobody made is written empty."""
        for name in dict.fromkeys([*self._added, *names]):
            if name in self._added or not storage.table_path(self.folder, name).exists():
                with storage.writing(self.folder, name) as table:
                    for part in self._added.pop(name, []):
                        table.add_table(part)
