"""A run's tables while the rules aggregate and findings derive them, with the run's config."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.names import ProductName, known_name
from sral_batch.catalogue.model import Catalogue
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.tables import storage

LONG_TEXTS = ("path", "file", "message", "characterisation")
"""The columns of the products table that take too much memory to be kept."""


@dataclass
class Results:
    """The tables that were joined from the jobs' parts, and those that are derived from them, until `write`."""

    folder: Path
    """Where the joined tables are, and where the derived ones are written."""
    config: Config
    settings: AuditSettings
    catalogue: Catalogue = field(default_factory=Catalogue)
    """The file catalogue with the run's listing. Only the findings need it."""
    _added: dict[str, list[pa.Table]] = field(default_factory=dict)
    _product_columns: dict[str, "pd.Series[Any]"] = field(default_factory=dict)

    @cached_property
    def selected(self) -> list[ProductName]:
        """The products of the products table in the order of their names, and those that have been removed last."""
        rows = self.table("products", ["present", "product"])
        ordered = rows.sort_by([("present", "descending"), ("product", "ascending")])
        return list(map(known_name, ordered["product"].unique().to_pylist()))

    def frame(
        self, name: str, columns: Sequence[str] | None = None, where: pc.Expression | None = None
    ) -> pd.DataFrame:
        """Load a table as it stands, or its rows `where` a test holds.

        Name the columns: a mission's products take a few hundred megabytes.
        """
        if name == "products" and columns and where is None:
            return self._products(columns)
        table = self.table(name, columns)
        table = table if where is None else table.filter(where)
        return storage.to_frame(table) if len(table) else _empty_frame(name, tuple(table.column_names)).copy(deep=False)

    def table(self, name: str, columns: Sequence[str] | None = None) -> pa.Table:
        """Load a table as `frame` does, but leave it in Arrow."""
        if name not in self._added and storage.table_path(self.folder, name).exists():
            return storage.read_table(self.folder, name, columns)
        table = pa.concat_tables([storage.empty_table(name), *self._added.get(name, [])])
        return table.select(list(columns or table.column_names))

    def _products(self, columns: Sequence[str]) -> pd.DataFrame:
        """Some columns of the products table. Nearly every step needs the same ones, so each is loaded once."""
        held = self._product_columns
        if unread := [column for column in columns if column not in held]:
            loaded = storage.to_frame(self.table("products", unread))
            held |= {column: loaded[column] for column in unread}
        return pd.concat([held.pop(column) if column in LONG_TEXTS else held[column] for column in columns], axis=1)

    @staticmethod
    def empty(name: str) -> pa.Table:
        """A table with its columns and no row."""
        return storage.empty_table(name)

    def row_groups(self, name: str) -> Iterator[pa.Table]:
        """Read a joined table a row group at a time, for one that is too large to hold whole."""
        if storage.table_path(self.folder, name).exists():
            yield from storage.row_groups(self.folder, name)

    def add(self, name: str, rows: storage.Rows) -> None:
        """Append rows to a derived table. Rows added under the name of a joined table replace that table."""
        if name == "products":
            self._product_columns.clear()
        self._added.setdefault(name, []).append(storage.table_of(name, rows))

    def write(self, names: Iterable[str]) -> None:
        """Write the added rows to the folder, and an empty table for each of `names` that is not there yet."""
        for name in dict.fromkeys([*self._added, *names]):
            if name in self._added or not storage.table_path(self.folder, name).exists():
                with storage.writing(self.folder, name) as table:
                    for part in self._added.pop(name, []):
                        table.add_table(part)


@cache
def _empty_frame(name: str, columns: tuple[str, ...]) -> pd.DataFrame:
    """A table's frame with no row. Most tables of most runs have none, and take as long to convert as a full one."""
    return storage.to_frame(storage.empty_table(name).select(list(columns)))
