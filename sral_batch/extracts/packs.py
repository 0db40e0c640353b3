"""An extract as the rows of a Parquet table and a JSON header, and back. docs/extracts.md describes the format."""

import json
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, lru_cache
from inspect import signature
from pathlib import Path
from sys import intern
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import isal_zlib

from sral_batch import atomic, typed
from sral_batch.errors import Failure, Reason, SralBatchError, UsageError
from sral_batch.extracts.model import Entry, Extract, Location, Md5Check
from sral_batch.physics.arrays import Floats
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.tables.arrays import from_numbers, from_texts
from sral_batch.tables.released import failure_reason

BATCH_ROWS = 1 << 16
"""A table is made of batches this long, which share their labels and their empty columns."""
PARTS = ("modes", "tracks", "sigma0")
"""The members of an Extract that hold blocks of records, by a label that is unique in the product."""


class Stored(NamedTuple):
    column: str
    kind: pa.DataType
    per_unit: float | None = None
    """Whole steps in one unit of the field. None: it is stored as it is."""
    origin: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"{'i' if self.per_unit else 'f'}{self.kind.bit_width // 8}")


# Smooth fields are whole numbers on the grid that real products use, whose differences pack into a few bits.
# A step of the speed is 6e-8 dB. The dB fields take few values, and are stored exactly as they are.
FIELDS = {
    "time_s": Stored("time", pa.timestamp("us", tz="UTC"), 1e6, EPOCH_UNIX_S * 1_000_000),
    "lat": Stored("lat_microdeg", pa.int64(), 1e6),
    "lon": Stored("lon_microdeg", pa.int64(), 1e6),
    "altitude_m": Stored("altitude_100um", pa.int64(), 1e4),
    "speed_m_s": Stored("speed_100um_s", pa.int64(), 1e4),
    "scale_factor_db": Stored("scale_factor_db", pa.float64()),
    "agc_db": Stored("agc_db", pa.float64()),
    "sig0_cal_db": Stored("sig0_cal_db", pa.float64()),
    "sigma0_db": Stored("sigma0_db", pa.float64()),
    "surface": Stored("surface", pa.int32(), 1),
    "side": Stored("side", pa.int32(), 1),
    "op_mode": Stored("op_mode", pa.int32(), 1),
}
LABELS = ("product", "extract", "mode")
_LABEL = pa.dictionary(pa.int32(), pa.string())
SCHEMA = pa.schema(
    [pa.field(name, _LABEL, nullable=False) for name in LABELS] + [(each.column, each.kind) for each in FIELDS.values()]
)
SMOOTH = [each.column for each in FIELDS.values() if each.per_unit and each.per_unit > 1]
IN_DICTIONARY = [*LABELS, "scale_factor_db", "agc_db", "sigma0_db"]
"""sig0_cal and the flags are in neither list: zstd alone packs their long runs as well, and sooner."""


def _blocks(extract: Extract) -> Iterator[tuple[str, str, Any, dict[str, Floats]]]:
    """Part, label, block and its arrays."""
    for part in PARTS:
        for label, block in getattr(extract, part).items():
            yield part, label, block, {key: each for key, each in vars(block).items() if isinstance(each, np.ndarray)}


def _n_hollow(arrays: dict[str, Floats]) -> int:
    """The length of a lone variable that is all fill, as five of a marine product's sigma0 are. It gets no rows."""
    first, *others = arrays.values()
    return len(first) if not others and np.isnan(first).all() else 0


def n_records(extract: Extract) -> int:
    """Of its longest block."""
    return max((len(each) for *_, arrays in _blocks(extract) for each in arrays.values()), default=0)


def quantise(extract: Extract) -> None:
    """Round a fresh extract to what the store will give back, so that a first run and a later one agree to the bit.

    It is done in place, since a copy would double a reader's memory. The arrays are read-only from then on: they are
    stored only after their audit.
    """
    held = [each for *_, arrays in _blocks(extract) for each in arrays.items()]
    for key, values in held:
        _round(values, FIELDS[key])
    for _, values in held:
        values.flags.writeable = False


def _round(values: Floats, stored: Stored) -> None:
    if stored.per_unit not in (None, 1):
        values *= stored.per_unit
    if stored.per_unit:
        np.rint(values, out=values)
    limit = min(2.0**52, 2.0 ** (stored.kind.bit_width - 1) - 1) if stored.per_unit else np.inf
    least = values.min(initial=1)
    # The checksum would tell one NaN from another, and -0 from 0.
    if not -limit <= least <= values.max(initial=1) <= limit:
        values[:] = np.where(np.isnan(values), np.nan, values.clip(-limit, limit))
    if not least > 0:
        values += 0.0
    if stored.per_unit not in (None, 1):
        values /= stored.per_unit


def header_of(extract: Extract) -> dict[str, Any]:
    """All but the arrays. Each block says how many rows it has, and which fields they fill."""
    content: dict[str, Any] = typed.plain(replace(extract, **{part: {} for part in PARTS}))  # type: ignore[arg-type]
    for part, label, block, arrays in _blocks(extract):
        rest = typed.plain(replace(block, **dict.fromkeys(arrays)))
        content[part][label] = {key: value for key, value in rest.items() if key not in arrays}
        content[part][label] |= {"n_rows": len(next(iter(arrays.values()))), "fields": list(arrays)}
        if n_hollow := _n_hollow(arrays):
            content[part][label] |= {"n_rows": 0, "n_hollow": n_hollow}
    return content


def checksum(extract: Extract, header: dict[str, Any]) -> str:
    """Of an extract on the grid and its `about`. It finds damage, and tells copies of one product apart."""
    crc = isal_zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for part, label, _, arrays in _blocks(extract):
        for key in header[part][label]["fields"]:
            crc = isal_zlib.crc32(np.ascontiguousarray(arrays[key]).data, crc)
    return f"{crc:08x}"


def arrays_of(extract: Extract) -> dict[str, dict[str, Floats]]:
    """By the label of their block. A hollow one has none."""
    return {label: {} if _n_hollow(arrays) else arrays for _, label, _, arrays in _blocks(extract)}


def into_table(product: str, identity: str, blocks: dict[str, dict[str, Floats]]) -> pa.Table:
    """From the `arrays_of` an extract on the grid. It takes each out of `blocks`, so that its memory can be freed."""
    labels, batches = [from_texts(each) for each in ([product], [identity], list(blocks))], []
    for at, arrays in enumerate(blocks.values()):
        n_rows = max(map(len, arrays.values()), default=0)
        held = {key: _column(arrays.pop(key), FIELDS[key]) for key in list(arrays) if n_rows}
        for first in range(0, n_rows, BATCH_ROWS):
            length = min(n_rows - first, BATCH_ROWS)
            columns = [
                pa.DictionaryArray.from_arrays(_repeated(number)[:length], words, safe=False)
                for number, words in zip((0, 0, at), labels, strict=True)
            ]
            columns += [
                held[key].slice(first, length) if key in held else _nulls(stored.kind)[:length]
                for key, stored in FIELDS.items()
            ]
            batches.append(pa.RecordBatch.from_arrays(columns, schema=SCHEMA))
    return pa.Table.from_batches(batches, SCHEMA)


@lru_cache(maxsize=32)
def _repeated(number: int) -> pa.Array:
    return from_numbers(np.full(BATCH_ROWS, number, np.int32), pa.int32())


@cache
def _nulls(kind: pa.DataType) -> pa.Array:
    return pa.nulls(BATCH_ROWS, kind)


def columns_of(header: dict[str, Any]) -> list[str]:
    used = {key for part in PARTS for block in header[part].values() for key in block["fields"]}
    return [stored.column for key, stored in FIELDS.items() if key in used]


def from_table(table: pa.Table | None, header: dict[str, Any]) -> Extract:
    """`table` is None for an extract with no record."""
    values = {
        key: np.empty(0) if table is None else _values(table[stored.column].combine_chunks(), stored)
        for key, stored in FIELDS.items()
        if table is None or stored.column in table.column_names
    }
    content: dict[str, Any] = header | {part: {} for part in PARTS}
    first = 0
    for part in PARTS:
        for label, block in header[part].items():
            last = first + block["n_rows"]
            content[part][label] = block | {key: values[key][first:last] for key in block["fields"]}
            if "n_hollow" in block:
                content[part][label] |= {key: np.full(block["n_hollow"], np.nan) for key in block["fields"]}
            first = last
    return typed.restore(Extract, content)


def _column(values: Floats, stored: Stored) -> pa.Array:
    missing = np.isnan(values) if np.isnan(values.min()) else None
    if not stored.per_unit:
        return from_numbers(values, stored.kind, missing)
    if stored.per_unit != 1:
        values = values * stored.per_unit
        np.rint(values, out=values)
    with np.errstate(invalid="ignore"):
        numbers = values.astype(stored.dtype)
    if stored.origin:
        numbers += stored.origin
    return from_numbers(numbers, stored.kind, missing)


def _values(array: pa.Array, stored: Stored) -> Floats:
    if array.type != stored.kind:
        raise ValueError(f"{stored.column} is of type {array.type}")
    valid, data = array.buffers()
    span = slice(array.offset, array.offset + len(array))
    numbers = np.frombuffer(data, stored.dtype, span.stop)[span]
    if stored.origin:
        numbers = numbers - stored.origin
    values: Floats = numbers / stored.per_unit if stored.per_unit else numbers.copy()
    if array.null_count:
        values[np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span] == 0] = np.nan
    return values


FORMAT_VERSION = 1
VERSION_KEY, ENTRIES_KEY, CRC_KEY = "sral_batch_extracts_version", "sral_batch_entries", "sral_batch_entries_crc32"


MD5_VERIFIED, MD5_NOT_STATED = "verified", "not stated"
"""The stored `md5` of an entry is one of these, null, or the message of a failure."""
_MD5_STATES = {None: None, MD5_VERIFIED: Md5Check(True), MD5_NOT_STATED: Md5Check(False)}


class DamagedExtract(SralBatchError):
    """A pack, or an extract in it, is missing or is not what was written."""


def index_metadata(entries: list[Entry], pack: str) -> dict[str, str]:
    rows = [
        {key: value for key, value in entry._asdict().items() if key != "location"}
        | _stored_outcome(entry)
        | {"extract": entry.location and entry.location.checksum}
        # The number is null where the records lie in another pack, under the same product and checksum.
        | {"number": entry.location.number if entry.location and entry.location.pack == pack else None}
        for entry in entries
    ]
    text = json.dumps(rows)
    return {VERSION_KEY: str(FORMAT_VERSION), ENTRIES_KEY: text, CRC_KEY: _crc(str(FORMAT_VERSION), text)}


def _stored_outcome(entry: Entry) -> dict[str, str | None]:
    """An entry's failure and MD5 check, under the keys of the stored format."""
    md5_failure = entry.md5.failure if entry.md5 else None
    md5 = None if entry.md5 is None else MD5_VERIFIED if entry.md5.verified else MD5_NOT_STATED
    return {
        "failure": entry.failure.message if entry.failure else "",
        "reason": entry.failure.reason if entry.failure else None,
        "md5": md5_failure.message if md5_failure else md5,
        "md5_reason": md5_failure.reason if md5_failure else None,
    }


def stored_failure(message: str, reason: str | None) -> Failure | None:
    """A failure as it was stored. Packs up to commit 04cb3b8 have the sentence and no code."""
    return Failure(Reason(reason) if reason else failure_reason(message), message) if message else None


def _crc(version: str, text: str) -> str:
    return str(zlib.crc32(f"{version}{text}".encode()))


@contextmanager
def open_pack(path: Path) -> Iterator[pq.ParquetFile]:
    """Whatever goes wrong with its content in the block is DamagedExtract. A failing disk stays an OSError."""
    try:
        with path.open("rb") as stream:
            yield pq.ParquetFile(stream)
    except FileNotFoundError:
        raise DamagedExtract(f"{path} is missing") from None
    except (pa.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        if isinstance(error, UsageError) or (isinstance(error, OSError) and error.errno):
            raise
        raise DamagedExtract(f"{path} is damaged ({' '.join(str(error).split())[:200]})") from None


def metadata(file: pq.ParquetFile, key: str) -> str:
    text: str = (file.metadata.metadata or {})[key.encode()].decode()
    return text


def read_entries(path: Path) -> list[Entry]:
    """An entry whose records lie elsewhere has a place with no pack. Another's Parquet file has no entries."""
    with open_pack(path) as file:
        if not any(key.startswith(b"sral_batch_e") for key in file.metadata.metadata or {}):
            return []
        version, text = metadata(file, VERSION_KEY), metadata(file, ENTRIES_KEY)
        if _crc(version, text) != metadata(file, CRC_KEY):
            raise ValueError("its list of entries fails its checksum")
        if version != str(FORMAT_VERSION):
            raise UsageError(f"{path} has format version {version}; this sral-batch reads {FORMAT_VERSION}")
        pack = path.name
        return [_entry(row, pack) for row in json.loads(text)]


@cache
def _shared(*limits: float) -> tuple[float, ...]:
    """One object for the limits of a mission's entries."""
    return limits


def _entry(row: dict[str, Any], pack: str) -> Entry:
    checksum, number = row["extract"], row["number"]
    location = checksum and (Location("", -1, checksum) if number is None else Location(pack, number, checksum))
    # A plan holds each name and path twice, here and in the archives' listing.
    row |= {"product": intern(row["product"]), "file": intern(row["file"])}
    row |= {"limits": _shared(*row["limits"]), "location": location, "strays": tuple(row.get("strays", ()))}
    row["failure"], md5 = stored_failure(row["failure"], row.get("reason")), row["md5"]
    row["md5"] = _MD5_STATES[md5] if md5 in _MD5_STATES else Md5Check(False, stored_failure(md5, row.get("md5_reason")))
    return Entry._make(map(row.__getitem__, Entry._fields))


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

    def add_extract(self, extract: Extract, header: dict[str, Any], checksum: str) -> Location:
        """Its records wait for `flush`. By then the caller is done with them, so they never take their room twice."""
        self.flush()
        blocks, group = arrays_of(extract), None
        if any(len(values) for arrays in blocks.values() for values in arrays.values()):
            self._waiting = extract.name.product, checksum, blocks
            group, self._n_groups = self._n_groups, self._n_groups + 1
        self._headers.append({"extract": checksum, "row_group": group, "about": header})
        return Location(self.name, len(self._headers) - 1, checksum)

    def flush(self) -> None:
        if self._waiting:
            table = into_table(*self._waiting)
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
                SCHEMA,
                compression="zstd",
                compression_level=1,
                use_dictionary=IN_DICTIONARY,
                column_encoding=dict.fromkeys(SMOOTH, "DELTA_BINARY_PACKED"),
                write_statistics=["product"],  # With them a reader finds one product without reading the others.
                write_batch_size=BATCH_ROWS,
                **LONG_PAGES,
            )
            self._open.callback(self._file.close)
        return self._file


def headers(file: pq.ParquetFile) -> list[dict[str, Any]]:
    return list(json.loads(metadata(file, HEADERS_KEY)))


def load(folder: Path, product: str, location: Location) -> Extract:
    """Raises DamagedExtract unless every number is the one that was written."""
    with open_pack(folder / location.pack) as file:
        held = headers(file)[location.number]
        header, group = held["about"], held["row_group"]
        table = None if group is None else file.read_row_group(group, columns_of(header), use_threads=False)
        extract = from_table(table, header)
        if (extract.name.product, checksum(extract, header)) != (product, location.checksum):
            raise ValueError(f"the extract of {product} fails its checksum")
        return extract
