"""Lay out a Parquet file: a page for each column of each row group, and then the footer (parquet.thrift)."""

import base64
from collections.abc import Iterable, Mapping
from typing import IO, NamedTuple

import pyarrow as pa

from sral_batch.extracts.parquet.encodings import PLAIN, RLE, Encoded
from sral_batch.extracts.parquet.thrift import Long, Struct, Value, struct

MAGIC = b"PAR1"
DATA_PAGE, DICTIONARY_PAGE = 0, 2
REQUIRED, OPTIONAL = 0, 1
ZSTD = 6
LABEL = pa.dictionary(pa.int32(), pa.string())


class _StoredType(NamedTuple):
    """A type of column as Parquet names it."""

    physical: int
    converted: int | None = None
    logical: Struct | None = None


_MICROSECONDS = struct(is_adjusted_to_utc=(1, True), unit=(2, struct(micros=(2, struct()))))
TYPES = {
    pa.int32(): _StoredType(1),
    pa.int64(): _StoredType(2),
    pa.timestamp("us", tz="UTC"): _StoredType(2, 10, struct(timestamp=(8, _MICROSECONDS))),
    pa.float64(): _StoredType(5),
    LABEL: _StoredType(6, 0, struct(string=(1, struct()))),
}


class Column(NamedTuple):
    """One column of a row group."""

    encoded: Encoded
    levels: bytes = b""
    """Its `definition_levels`, if the field is nullable."""


class ParquetWriter:
    """Writes a Parquet file to an empty stream. The schema's types are among TYPES."""

    def __init__(self, stream: IO[bytes], schema: pa.Schema) -> None:
        self._stream, self._schema = stream, schema
        self._codec = pa.Codec("zstd", compression_level=1)
        self._position = stream.write(MAGIC)
        self._n_uncompressed = 0
        self._n_rows = 0
        self._row_groups: list[Value] = []

    def add_row_group(self, n_rows: int, columns: Iterable[Column]) -> None:
        """Write a row group from its columns, in the order of the schema. Only one of them is held at a time."""
        before = self._n_uncompressed
        chunks: list[Value] = [
            self._write_column(field, n_rows, column) for field, column in zip(self._schema, columns, strict=True)
        ]
        size = Long(self._n_uncompressed - before)
        self._row_groups.append(struct(columns=(1, chunks), total_byte_size=(2, size), num_rows=(3, Long(n_rows))))
        self._n_rows += n_rows

    def finish(self, metadata: Mapping[str, str]) -> None:
        """Write the footer, with this key-value metadata."""
        root = struct(name=(4, "schema"), num_children=(5, len(self._schema)))
        # With Arrow's own schema, pyarrow and pandas read the labels as categories.
        pairs = {"ARROW:schema": base64.b64encode(self._schema.serialize()).decode(), **metadata}
        footer = struct(
            version=(1, 2),
            schema=(2, [root, *map(_schema_element, self._schema)]),
            num_rows=(3, Long(self._n_rows)),
            row_groups=(4, self._row_groups),
            key_value_metadata=(5, [struct(key=(1, key), value=(2, value)) for key, value in pairs.items()]),
            created_by=(6, "sral-batch"),
            column_orders=(7, [struct(type_order=(1, struct()))] * len(self._schema)),
        )
        self._stream.write(footer + len(footer).to_bytes(4, "little") + MAGIC)

    def _write_column(self, field: pa.Field, n_rows: int, column: Column) -> Struct:
        """Write a column's dictionary, if it has one, and its data page. Returns its ColumnChunk for the footer."""
        encoded, start, before = column.encoded, self._position, self._n_uncompressed
        if encoded.n_in_dictionary:
            about = struct(num_values=(1, encoded.n_in_dictionary), encoding=(2, PLAIN))
            self._write_page(DICTIONARY_PAGE, about, encoded.dictionary)
        data_start = self._position
        about = struct(
            num_values=(1, n_rows),
            encoding=(2, encoded.encoding),
            definition_level_encoding=(3, RLE),
            repetition_level_encoding=(4, RLE),
        )
        self._write_page(DATA_PAGE, about, column.levels + encoded.values)
        bounds = encoded.bounds  # With them a reader finds one product without reading the others.
        statistics = bounds and struct(null_count=(3, Long(0)), max=(5, bounds[1]), min=(6, bounds[0]))
        meta_data = struct(
            type=(1, TYPES[field.type].physical),
            encodings=(2, [RLE, encoded.encoding, *([PLAIN] if encoded.n_in_dictionary else [])]),
            path_in_schema=(3, [field.name]),
            codec=(4, ZSTD),
            num_values=(5, Long(n_rows)),
            total_uncompressed_size=(6, Long(self._n_uncompressed - before)),
            total_compressed_size=(7, Long(self._position - start)),
            data_page_offset=(9, Long(data_start)),
            dictionary_page_offset=(11, Long(start) if encoded.n_in_dictionary else None),
            statistics=(12, statistics),
        )
        return struct(file_offset=(2, Long(0)), meta_data=(3, meta_data))

    def _write_page(self, kind: int, about: Struct, content: bytes) -> None:
        compressed = self._codec.compress(content, asbytes=True)
        header = struct(
            type=(1, kind),
            uncompressed_page_size=(2, len(content)),
            compressed_page_size=(3, len(compressed)),
            data_page_header=(5, about if kind == DATA_PAGE else None),
            dictionary_page_header=(7, about if kind == DICTIONARY_PAGE else None),
        )
        self._position += self._stream.write(header + compressed)
        self._n_uncompressed += len(header) + len(content)


def _schema_element(field: pa.Field) -> Struct:
    stored = TYPES[field.type]
    return struct(
        type=(1, stored.physical),
        repetition_type=(3, OPTIONAL if field.nullable else REQUIRED),
        name=(4, field.name),
        converted_type=(6, stored.converted),
        logical_type=(10, stored.logical),
    )
