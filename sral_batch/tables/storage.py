"""Write and read tables as Parquet, with their schemas and format version, and write them as CSV."""

import base64
import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch import atomic, migrate
from sral_batch.errors import UsageError
from sral_batch.tables.schemas import EVERY_TABLE, FORMAT_VERSION

if TYPE_CHECKING:
    import pandas as pd


Rows: TypeAlias = "pd.DataFrame | pa.Table | Iterable[Mapping[str, Any]]"

TYPES = {
    "text": pa.string(),
    "integer": pa.int64(),
    "real": pa.float64(),
    "flag": pa.bool_(),
    "time": pa.timestamp("us", tz="UTC"),
}
CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
"""Text as positions in a list of its distinct values, which is how Parquet stores it."""
VERSION_KEY = b"sral_batch_format_version"
ROW_BATCH = 2_000
"""Single rows are converted to Arrow this many at a time."""
ROW_GROUP = 130_000
"""A Parquet row group is written once this many rows are buffered."""
FORMULA_STARTS = ("=", "+", "-", "@")
"""A spreadsheet runs a cell that begins with one of these as a formula."""


@cache
def schema(name: str) -> pa.Schema:
    """A table's Arrow schema, with the units, descriptions and format version as metadata."""
    table = EVERY_TABLE[name]
    fields = [
        pa.field(key, TYPES[column.kind], metadata={"unit": column.unit, "description": column.description})
        for key, column in table.columns.items()
    ]
    return pa.schema(fields, metadata={VERSION_KEY: str(FORMAT_VERSION), b"description": table.description})


@cache
def empty_table(name: str) -> pa.Table:
    """A table with its columns and no row."""
    return schema(name).empty_table()


class TableWriter:
    """Gathers rows, columns and Arrow tables into the row groups of a Parquet file. See `writing`."""

    def __init__(self, file: pq.ParquetWriter) -> None:
        self._file = file
        self._rows: list[Mapping[str, Any]] = []
        self._buffer: list[pa.Table] = []
        self._n_buffered = 0

    def add_row(self, row: Mapping[str, Any]) -> None:
        """Append a row. A column that it lacks is null."""
        self._rows.append(row)
        if len(self._rows) >= ROW_BATCH:
            self._convert_rows()

    def add_columns(self, columns: Mapping[str, Any]) -> None:
        """Append rows given as a list or array for each column. A single value stands for every row."""
        self.add_table(_from_columns(self._file.schema, columns))

    def add_table(self, table: pa.Table) -> None:
        """Append an Arrow table that has this table's schema."""
        self._convert_rows()
        self._buffer.append(table)
        self._n_buffered += len(table)
        if self._n_buffered >= ROW_GROUP or len(self._buffer) > ROW_BATCH:
            self._write_buffer()

    def flush(self) -> None:
        """Write all that is buffered."""
        self._convert_rows()
        self._write_buffer()

    def _convert_rows(self) -> None:
        rows, self._rows = self._rows, []
        if rows:
            self.add_columns(_transposed(self._file.schema, rows))

    def _write_buffer(self) -> None:
        if self._n_buffered:
            self._file.write_table(pa.concat_tables(self._buffer).unify_dictionaries())
        self._buffer, self._n_buffered = [], 0


def table_path(folder: Path, name: str) -> Path:
    """The Parquet file of a table in a folder."""
    return folder / f"{name}.parquet"


def writing_file(path: Path, name: str) -> AbstractContextManager[TableWriter]:
    """Write the table `name` to a file, which is replaced only if the block succeeds."""
    return _writing(path, schema(name))


def write_long_blocks(
    path: Path, name: str, blocks: Iterable[Mapping[str, Any]], few_valued: Sequence[str] = ()
) -> None:
    """Write a table from blocks of many rows, each as in `add_columns`. It reads back as one of `writing_file` does.

    It is twice as fast or more, since a text that stands for a whole block is never spelt out row by row, and no
    dictionary is tried on numbers but those of the columns `few_valued`.
    """
    plain = schema(name)
    coded = pa.schema(field.with_type(CODED_TEXT) if field.type == TYPES["text"] else field for field in plain)
    in_dictionaries = [*(field.name for field in coded if field.type == CODED_TEXT), *few_valued]
    # Readers take the types from this key. With pyarrow's own, they would give categories in place of text.
    metadata = plain.metadata | {b"ARROW:schema": base64.b64encode(plain.serialize())}
    with _writing(path, coded, metadata, store_schema=False, use_dictionary=in_dictionaries) as table:
        for block in blocks:
            table.add_columns(block)


@contextmanager
def _writing(
    path: Path, layout: pa.Schema, metadata: Mapping[bytes, bytes] | None = None, **options: Any
) -> Iterator[TableWriter]:
    """Write a file atomically, with further metadata and options for pyarrow's writer."""
    # The least and greatest text of a row group help no query, and take long to find.
    ranged = [field.name for field in layout if field.type not in (TYPES["text"], CODED_TEXT)]
    with (
        atomic.replacing(path) as draft,
        draft.open("wb") as stream,
        pq.ParquetWriter(stream, layout, compression="zstd", write_statistics=ranged, **options) as file,
    ):
        writer = TableWriter(file)
        yield writer
        writer.flush()
        if metadata:
            file.add_key_value_metadata(metadata)


def writing(folder: Path, name: str) -> AbstractContextManager[TableWriter]:
    """Write a table to its file in a folder, as `writing_file` does."""
    return writing_file(table_path(folder, name), name)


def read_table(folder: Path, name: str, columns: Sequence[str] | None = None) -> pa.Table:
    """Read a table, or some of its columns, with today's schema. One that the results never had has no rows."""
    wanted = list(columns or schema(name).names)
    if name not in migrate.FIRST_TABLES and not table_path(folder, name).exists():
        return empty_table(name).select(wanted)
    read_products = partial(read_table, folder, "products")
    with open_table(folder, name) as file:
        read, stored = partial(file.read, use_threads=False), set(file.schema_arrow.names)
        table = read([column for column in wanted if column in stored])
        for field in (schema(name).field(column) for column in wanted if column not in stored):
            made = migrate.table_column(name, field, file.metadata.num_rows, read, read_products)
            table = table.append_column(field, made)
    return table.select(wanted)


@contextmanager
def open_table(folder: Path, name: str) -> Iterator[pq.ParquetFile]:
    """Open a table's Parquet file. Raises UsageError if it is damaged or of an unknown format version."""
    path = table_path(folder, name)
    with path.open("rb") as stream:
        try:
            file = pq.ParquetFile(stream)
        except pa.ArrowInvalid as error:
            raise UsageError(f"{path} is damaged: {error}") from None
        stated = (file.metadata.metadata or {}).get(VERSION_KEY, b"").decode()
        if stated not in (str(FORMAT_VERSION), *migrate.TABLE_VERSIONS):
            raise UsageError(f"{path} has format version {stated or 'none'}; this sral-batch reads {FORMAT_VERSION}")
        yield file


def row_groups(folder: Path, name: str, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
    """Read a table a row group at a time: the outliers of a faulty mission do not fit in memory."""
    with open_table(folder, name) as file:
        for group in range(file.num_row_groups):
            yield file.read_row_group(group, columns, use_threads=False)


def read_frame(folder: Path, name: str, columns: Sequence[str] | None = None) -> "pd.DataFrame":
    """Read a table as a pandas frame, as `read_table` does."""
    return to_frame(read_table(folder, name, columns))


def table_of(name: str, rows: Rows) -> pa.Table:
    """Convert rows to a table's schema. A frame or Arrow table must have every column; one that a row lacks is null."""
    import pandas as pd

    layout = schema(name)
    if isinstance(rows, pa.Table):
        return pa.Table.from_arrays([rows[column] for column in layout.names], schema=layout)
    if not isinstance(rows, pd.DataFrame):
        return _from_columns(layout, _transposed(layout, list(rows)))
    if not len(rows):
        return empty_table(name)
    return pa.Table.from_arrays([pa.array(rows[column], from_pandas=True) for column in layout.names], schema=layout)


def frame_of_rows(name: str, rows: Sequence[Mapping[str, Any]]) -> "pd.DataFrame":
    """The frame that writing and reading these rows would give."""
    return to_frame(table_of(name, rows))


def to_frame(table: pa.Table) -> "pd.DataFrame":
    """Convert an Arrow table to a pandas frame, in which integers and flags keep their type even if some are null."""
    import pandas as pd

    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    frame: pd.DataFrame = table.to_pandas(types_mapper=nullable.get, use_threads=False)
    return frame


def _from_columns(layout: pa.Schema, columns: Mapping[str, Any]) -> pa.Table:
    """Make an Arrow table from a list or array for each column. A single value is repeated; NaN becomes null."""
    length = next(len(values) for values in columns.values() if isinstance(values, np.ndarray | list))

    def column(field: pa.Field) -> pa.Array:
        values = columns[field.name]
        if isinstance(values, np.ndarray | list):
            return _array(values, field.type)
        if field.type == CODED_TEXT and values is not None:
            return pa.DictionaryArray.from_arrays(np.zeros(length, np.int32), _array([values], TYPES["text"]))
        return pa.repeat(_array([values], field.type)[0], length)

    return pa.Table.from_arrays(list(map(column, layout)), schema=layout)


def _array(values: Any, kind: pa.DataType) -> pa.Array:
    """Convert a list or an array to Arrow, with null for None, NaN and NaT. A value of another kind raises."""
    # pyarrow refuses a fraction in an array of integers, but cuts one in a list off in silence.
    is_list_of_integers = pa.types.is_integer(kind) and isinstance(values, list)
    if is_list_of_integers and any(isinstance(each, float) and each % 1 > 0 for each in values):
        raise pa.ArrowInvalid("a column of integers was given a fraction")
    # pyarrow's search for NaN takes far longer than numpy's.
    has_no_nan = isinstance(values, np.ndarray) and values.dtype.kind == "f" and not np.isnan(values).any()
    return pa.array(values, kind, from_pandas=not has_no_nan)


def _transposed(layout: pa.Schema, rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    return {key: [row.get(key) for row in rows] for key in layout.names}


def _csv_cell(column: str, value: Any) -> Any:
    """A value as CSV holds it: a time in ISO 8601, and a text that looks like a formula escaped.

    Decibels have four decimals. With three, a spreadsheet that expects a decimal comma reads 0.885 as 885.
    """
    if column.endswith("_db") and value is not None:
        return f"{value:z.4f}" if math.isfinite(value) else None
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%dT%H:%M:%SZ}"
    if isinstance(value, str) and (value.lstrip().startswith(FORMULA_STARTS) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return value


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write these columns of the rows as CSV with one header row, atomically."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_csv_cell(column, row.get(column)) for column in columns] for row in rows)
    atomic.write_text(path, text.getvalue())
