"""Packs: Parquet files that hold the extracts of several products, a row group each, and never change."""

import json
import time
import uuid
from contextlib import ExitStack, suppress
from inspect import signature
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from sral_batch import atomic
from sral_batch.extracts import columns
from sral_batch.extracts.entries import Entry, Place
from sral_batch.extracts.extract import Extract
from sral_batch.extracts.index import index_metadata, metadata, open_pack
from sral_batch.physics.budget import Floats

HEADERS_KEY = "sral_batch_headers"
# Later releases of pyarrow end a page after 20,000 rows, which costs time and space. Earlier ones lack the option.
LONG_PAGES = {"max_rows_per_page": 1 << 20} if "max_rows_per_page" in signature(pq.ParquetWriter).parameters else {}


class PackWriter:
    """The pack appears at `commit`, whole. If it is left empty, or `close` comes first, it never does."""

    def __init__(self, draft: Path) -> None:
        self.name = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:16]}.parquet"
        self._draft = draft
        self._entries: list[Entry] = []
        self._headers: list[dict[str, Any]] = []
        self._n_groups = 0
        self._waiting: tuple[str, str, dict[str, dict[str, Floats]]] | None = None
        self._open = ExitStack()
        self._file: pq.ParquetWriter | None = None

    def add_extract(self, extract: Extract, header: dict[str, Any], checksum: str) -> Place:
        """Its records wait for `flush`. By then the caller is done with them, so they never take their room twice."""
        self.flush()
        blocks, group = columns.arrays_of(extract), None
        if any(len(values) for arrays in blocks.values() for values in arrays.values()):
            self._waiting = extract.name.product, checksum, blocks
            group, self._n_groups = self._n_groups, self._n_groups + 1
        self._headers.append({"extract": checksum, "row_group": group, "about": header})
        return Place(self.name, len(self._headers) - 1, checksum)

    def flush(self) -> None:
        if self._waiting:
            table = columns.into_table(*self._waiting)
            self._writer().write_table(table, row_group_size=len(table))
            self._waiting = None

    def add_entry(self, entry: Entry) -> None:
        self._entries.append(entry)

    def commit(self) -> None:
        if not self._entries:
            return
        self.flush()
        content = index_metadata(self._entries, self.name) | {HEADERS_KEY: json.dumps(self._headers)}
        self._writer().add_key_value_metadata(content)
        self._open.close()
        atomic.flush(self._draft)
        self._draft.replace(self._draft.with_name(self.name))

    def close(self) -> None:
        with suppress(OSError):
            self._open.close()
        if self._file:
            self._draft.unlink(missing_ok=True)

    def _writer(self) -> pq.ParquetWriter:
        if self._file is None:
            self._draft.parent.mkdir(parents=True, exist_ok=True)
            self._file = pq.ParquetWriter(
                self._open.enter_context(self._draft.open("wb")),
                columns.SCHEMA,
                compression="zstd",
                compression_level=1,
                use_dictionary=columns.IN_DICTIONARY,
                column_encoding=dict.fromkeys(columns.SMOOTH, "DELTA_BINARY_PACKED"),
                write_statistics=["product"],  # With them a reader finds one product without reading the others.
                write_batch_size=columns.BATCH_ROWS,
                **LONG_PAGES,
            )
            self._open.callback(self._file.close)
        return self._file


def headers(file: pq.ParquetFile) -> list[dict[str, Any]]:
    return list(json.loads(metadata(file, HEADERS_KEY)))


def load(folder: Path, product: str, place: Place) -> Extract:
    """Raises DamagedExtract unless every number is the one that was written."""
    with open_pack(folder / place.pack) as file:
        held = headers(file)[place.number]
        header, group = held["about"], held["row_group"]
        table = None if group is None else file.read_row_group(group, columns.columns_of(header), use_threads=False)
        extract = columns.from_table(table, header)
        if (extract.name.product, columns.checksum(extract, header)) != (product, place.checksum):
            raise ValueError(f"the extract of {product} fails its checksum")
        return extract
