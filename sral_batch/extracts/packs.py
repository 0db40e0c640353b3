"""Write and read packs: Parquet files that hold extracts as rows, and their headers and entries as JSON metadata.

A block is one of an extract's modes, tracks, sigma0 variables or other bands. docs/extracts.md describes the format.
"""

import base64
import json
import os
import time
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from functools import cache, lru_cache
from pathlib import Path
from sys import intern
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import isal_zlib
from pydantic import TypeAdapter

from sral_batch import atomic, migrate
from sral_batch.errors import Failure, Reason, SralBatchError, UsageError
from sral_batch.extracts.columns import FIELDS, decode, open_writer, round_in_place, rows_of
from sral_batch.extracts.model import Entry, Extract, Lack, Location, Md5Check
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import Mode

PARTS = ("modes", "tracks", "sigma0", "bands")
"""The members of an Extract that hold blocks of records, by a label that is unique in the product."""
BANDS = PARTS[-1]
"""Its blocks have no rows. They fill columns of their own, in the rows of the mode that is their track."""

FORMAT_VERSION = 2
VERSION_KEY, ENTRIES_KEY, CRC_KEY = "sral_batch_extracts_version", "sral_batch_entries", "sral_batch_entries_crc32"

MD5_VERIFIED, MD5_NOT_STATED = "verified", "not stated"
"""The stored `md5` of an entry is one of these, null, or the message of a failure."""
_MD5_STATES = {None: None, MD5_VERIFIED: Md5Check(True), MD5_NOT_STATED: Md5Check(False)}

HEADERS_KEY = "sral_batch_headers"
PAGE_CHECKSUMS_KEY = "sral_batch_page_checksums"
"""A pack has it if each of its pages has a checksum, so that one column can be trusted without the others."""
OTHER_PRODUCTS_KEY = "strays"
"""The stored key of an entry's `other_products`."""
OPTIONAL_KEYS = (
    "mark_constants", "measured_s", "other_unit", "corrected_to", "taken_from", "n_lrm", "pu_db", "waveform_problem",
    "problem", "time_reason", "damage", "disagreement", "measured_ends", "lossy",
)  # fmt: skip
"""Fields that are stored only where they are set, so that adding one leaves the checksum of a usual product alone."""
FIRST_WITH_WAVEFORMS, FIRST_WITH_C_BAND_SIGMA0 = 2, 4
"""The `content_version` in an extract's header. It is part of the checksum, so it rises only with what that holds."""
ALL_FILL_KEY = "n_hollow"
"""In a block's header, the length of a variable that is all fill and so has no rows."""


class DamagedExtract(SralBatchError):
    """A pack, or an extract in it, is missing or is not what was written."""


class PackWriter:
    """Writes one pack as a draft, which appears whole at `commit`. With no entry, or after `close`, it never does."""

    def __init__(self, draft: Path) -> None:
        self.name = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:16]}.parquet"
        self._draft = draft
        self._entries: list[Entry] = []
        self._headers: list[dict[str, Any]] = []
        self._n_groups = 0
        self._open = ExitStack()
        self._file: pq.ParquetWriter | None = None

    def add_extract(self, extract: Extract, header: dict[str, Any], checksum: str) -> Location:
        """Add a quantised extract, with its records as one row group, and return its location."""
        rows, group = rows_of(extract.name.product, checksum, arrays_of(extract)), None
        if len(rows):
            self._writer().write_table(rows, row_group_size=len(rows))
            group, self._n_groups = self._n_groups, self._n_groups + 1
        self._headers.append({"extract": checksum, "row_group": group, "about": header})
        return Location(self.name, len(self._headers) - 1, checksum)

    def add_entry(self, entry: Entry) -> None:
        """Add an entry to the pack's index. Its extract, if any, may lie in another pack."""
        self._entries.append(entry)

    def commit(self) -> None:
        """Finish the pack, and give it its name in the store."""
        if not self._entries:
            return
        packed = base64.b64encode(zlib.compress(json.dumps(self._headers).encode())).decode()
        content = index_metadata(self._entries, self.name) | {HEADERS_KEY: packed, PAGE_CHECKSUMS_KEY: "true"}
        self._writer().add_key_value_metadata(content)
        self._open.close()
        atomic.flush(self._draft)
        self._draft.replace(self._draft.with_name(self.name))

    def close(self) -> None:
        """Close the file, and remove the draft unless it was committed."""
        with suppress(OSError):
            self._open.close()
        if self._file:
            self._draft.unlink(missing_ok=True)

    def _writer(self) -> pq.ParquetWriter:
        if self._file is None:
            self._draft.parent.mkdir(parents=True, exist_ok=True)
            stream = self._open.enter_context(self._draft.open("wb"))
            self._file = self._open.enter_context(open_writer(stream))
        return self._file


def load(folder: Path, product: str, location: Location, only: Collection[str] | None = None) -> Extract:
    """Load a product's extract from a pack. Raises DamagedExtract unless every number is the one that was written.

    With `only`, which is some `fields_of` its modes, the other arrays need not be read, and may be all NaN.
    """
    path = folder / location.pack
    with _faults_as_damage(path), path.open("rb") as stream:
        status = os.fstat(stream.fileno())
        footer = _footer(path, status.st_size, status.st_mtime_ns)
        held = footer.headers[location.number]
        header, group = held["about"], held["row_group"]
        is_whole = only is None or not footer.has_page_checksums
        columns = [FIELDS[key].column for key in _filled_fields(header) if is_whole or key in (only or ())]
        file = pq.ParquetFile(stream, metadata=footer.metadata, page_checksum_verification=not is_whole)
        table = None if group is None else file.read_row_group(group, columns, use_threads=False)
        # No checksum covers the footer's names and counts, and pyarrow gives what it finds by them.
        if table is not None and table.shape != (_n_rows(header), len(columns)):
            raise ValueError(f"the extract of {product} lacks rows or columns")
        extract = _from_table(table, migrate.extract_header(header))
        crc = checksum(extract, header) if is_whole else held["extract"]
        if (extract.name.product, crc) != (product, location.checksum):
            raise ValueError(f"the extract of {product} fails its checksum")
        return extract


def fields_of(modes: Iterable[Mode], keys: Collection[str]) -> set[str]:
    """The keys in FIELDS under which these fields of the modes' `Records` are stored."""
    return {own if (own := _field_of(BANDS, mode, key)) in FIELDS else key for mode in modes for key in keys}


class _Footer(NamedTuple):
    """What a pack says of all its extracts."""

    metadata: pq.FileMetaData
    headers: list[dict[str, Any]]
    has_page_checksums: bool


@lru_cache(8)
def _footer(path: Path, size: int, mtime_ns: int) -> _Footer:
    """Read a pack's footer, once for its size and time."""
    with open_pack(path) as file:
        return _Footer(file.metadata, headers(file), PAGE_CHECKSUMS_KEY.encode() in (file.metadata.metadata or {}))


def read_entries(path: Path) -> list[Entry]:
    """Read a pack's entries, and check them against their checksum. A Parquet file that is no pack has none.

    An entry whose records lie in another pack gets a location with an empty `pack`, which the store fills in.
    """
    with open_pack(path) as file:
        held = file.metadata.metadata or {}
        if not any(key.startswith(b"sral_batch_e") for key in held):
            return []
        version, text, crc = (str(held[key.encode()], "utf-8") for key in (VERSION_KEY, ENTRIES_KEY, CRC_KEY))
        if _crc(version, text) != crc:
            raise ValueError("its list of entries fails its checksum")
        if version not in map(str, range(1, FORMAT_VERSION + 1)):
            raise UsageError(f"{path} has format version {version}; this sral-batch reads up to {FORMAT_VERSION}")
        return [_entry(migrate.pack_entry(row), path.name) for row in json.loads(text)]


@contextmanager
def open_pack(path: Path) -> Iterator[pq.ParquetFile]:
    """Open a pack, with `_faults_as_damage` for the block."""
    with _faults_as_damage(path), path.open("rb") as stream:
        yield pq.ParquetFile(stream)


@contextmanager
def _faults_as_damage(path: Path) -> Iterator[None]:
    """Raise DamagedExtract for any fault of a pack's content within the block. A failing disk stays an OSError."""
    try:
        yield
    except FileNotFoundError:
        raise DamagedExtract(f"{path} is missing") from None
    except (pa.ArrowException, OSError, LookupError, TypeError, ValueError, zlib.error) as error:
        if isinstance(error, UsageError | MemoryError) or (isinstance(error, OSError) and error.errno):
            raise
        raise DamagedExtract(f"{path} is damaged ({' '.join(str(error).split())[:200]})") from None


def headers(file: pq.ParquetFile) -> list[dict[str, Any]]:
    """Read the checksum, row group and header of each extract in a pack, in the order of their numbers."""
    text = migrate.pack_headers(metadata(file, HEADERS_KEY), metadata(file, VERSION_KEY))
    return list(json.loads(zlib.decompress(base64.b64decode(text))))


def metadata(file: pq.ParquetFile, key: str) -> str:
    """Read one value of a pack's key-value metadata."""
    text: str = (file.metadata.metadata or {})[key.encode()].decode()
    return text


def index_metadata(entries: list[Entry], pack: str) -> dict[str, str]:
    """Encode the entries of the pack with this name as its metadata, with the format version and a checksum."""
    apart = ("location", "other_products", "md5_stamp", "lacks")
    rows = [
        {key: value for key, value in entry._asdict().items() if key not in apart}
        | ({"md5_stamp": entry.md5_stamp} if entry.md5_stamp else {})
        | {OTHER_PRODUCTS_KEY: entry.other_products}
        | _stored_outcome(entry)
        | {"extract": entry.location and entry.location.checksum}
        # The number is null where the records lie in another pack, under the same product and checksum.
        | {"number": entry.location.number if entry.location and entry.location.pack == pack else None}
        for entry in entries
    ]
    text = json.dumps(rows)
    return {VERSION_KEY: str(FORMAT_VERSION), ENTRIES_KEY: text, CRC_KEY: _crc(str(FORMAT_VERSION), text)}


def _stored_outcome(entry: Entry) -> dict[str, str | None]:
    """Encode an entry's failure and MD5 check under the keys of the stored format."""
    md5_failure = entry.md5.failure if entry.md5 else None
    md5 = None if entry.md5 is None else MD5_VERIFIED if entry.md5.verified else MD5_NOT_STATED
    return {
        "failure": entry.failure.message if entry.failure else "",
        "reason": entry.failure.reason if entry.failure else None,
        "md5": md5_failure.message if md5_failure else md5,
        "md5_reason": md5_failure.reason if md5_failure else None,
    }


def _entry(row: dict[str, Any], pack: str) -> Entry:
    """Decode one stored entry of the pack with this name."""
    checksum, number = row["extract"], row["number"]
    location = checksum and (Location("", -1, checksum) if number is None else Location(pack, number, checksum))
    # A plan holds each name and path twice, here and in the archives' listing.
    row |= {"product": intern(row["product"]), "file": intern(row["file"])}
    row |= {"limits": _shared_limits(*row["limits"]), "location": location}
    row["other_products"] = tuple(row[OTHER_PRODUCTS_KEY])
    row["passed_over"] = tuple(Failure(Reason(code), message) for code, message in row["passed_over"])
    row["failure"] = Failure(Reason(row["reason"]), row["failure"]) if row["failure"] else None
    md5 = row["md5"]
    row["md5"] = _MD5_STATES[md5] if md5 in _MD5_STATES else Md5Check(False, Failure(Reason(row["md5_reason"]), md5))
    row["md5_stamp"] = row.get("md5_stamp")
    row["lacks"] = tuple(map(Lack, row["lacks"]))
    return Entry._make(map(row.__getitem__, Entry._fields))


@cache
def _shared_limits(*limits: float) -> tuple[float, ...]:
    """Return one shared tuple for equal limits, which saves memory over a mission's entries."""
    return limits


def _crc(version: str, text: str) -> str:
    return str(zlib.crc32(f"{version}{text}".encode()))


def quantise(extract: Extract) -> None:
    """Round a fresh extract to what the store will give back, so that a first run and a later one agree to the bit.

    It is done in place, since a copy would double a reader's memory. The arrays are read-only from then on, so that
    the audit sees what is stored.
    """
    held = [each for *_, arrays in _blocks(extract) for each in arrays.items()]
    for key, values in held:
        round_in_place(values, FIELDS[key])
    for _, values in held:
        values.flags.writeable = False


def header_of(extract: Extract) -> dict[str, Any]:
    """Encode all of an extract but its arrays. Each block says how many rows it has, and which fields they fill."""
    content: dict[str, Any] = _extract_adapter().dump_python(extract, exclude={"lacks"})
    content = _without_unset(content) | {"header": _without_unset(content["header"])}
    if not extract.bands:
        del content[BANDS]
    if Lack.WAVEFORMS not in extract.lacks:
        looked_for_c_band = bool(extract.sigma0) and Lack.C_BAND_SIGMA0 not in extract.lacks
        content["content_version"] = FIRST_WITH_C_BAND_SIGMA0 if looked_for_c_band else FIRST_WITH_WAVEFORMS
    for part, label, _, arrays in _blocks(extract):
        block = _without_unset(content[part][label])
        content[part][label] = {key: value for key, value in block.items() if key not in arrays}
        content[part][label] |= {"n_rows": len(next(iter(arrays.values()))), "fields": list(arrays)}
        if n_all_fill := _all_fill_length(arrays):
            content[part][label] |= {"n_rows": 0, ALL_FILL_KEY: n_all_fill}
    return content


@cache
def _extract_adapter() -> TypeAdapter[Extract]:
    return TypeAdapter(Extract)


def _without_unset(content: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in content.items() if value is not None or key not in OPTIONAL_KEYS}


def checksum(extract: Extract, header: dict[str, Any]) -> str:
    """Compute the CRC of a quantised extract and its `header_of`. It detects damage, and distinguishes copies."""
    crc = isal_zlib.crc32(json.dumps(header, sort_keys=True).encode())
    for part, label, _, arrays in _blocks(extract):
        for key in header[part][label]["fields"]:
            crc = isal_zlib.crc32(np.ascontiguousarray(arrays[key]).data, crc)
    return f"{crc:08x}"


def n_records(extract: Extract) -> int:
    """Count the records of an extract's longest block."""
    return max((len(each) for *_, arrays in _blocks(extract) for each in arrays.values()), default=0)


def arrays_of(extract: Extract) -> dict[str, dict[str, Floats]]:
    """Collect the arrays to store, by the label of their block. A variable that is all fill has none."""
    blocks: dict[str, dict[str, Floats]] = {}
    for part, label, block, arrays in _blocks(extract):
        if part == BANDS:
            blocks[block.track] |= {_field_of(part, label, key): values for key, values in arrays.items()}
        else:
            blocks[label] = {} if _all_fill_length(arrays) else arrays
    return blocks


def _field_of(part: str, label: str, key: str) -> str:
    """The key in FIELDS of one of a block's arrays."""
    return f"{label}_{key}" if part == BANDS else key


def _filled_fields(header: dict[str, Any]) -> list[str]:
    """The keys in FIELDS of the columns that the extract with this header fills."""
    used = {_field_of(part, label, key) for part, label, block in _block_headers(header) for key in block["fields"]}
    return [key for key in FIELDS if key in used]


def _from_table(table: pa.Table | None, header: dict[str, Any]) -> Extract:
    """Rebuild an extract from its rows and its header. `table` is None for an extract with no record.

    An array whose column the table lacks is all NaN.
    """
    rows = _rows_of_blocks(header)
    columns = dict(zip(table.column_names, table.columns, strict=True)) if table is not None else {}
    values = {key: decode(columns[stored.column], stored) for key, stored in FIELDS.items() if stored.column in columns}
    unread = np.broadcast_to(np.nan, _n_rows(header))
    content: dict[str, Any] = header | {part: {} for part in PARTS}
    for part, label, block in _block_headers(header):
        arrays = {key: values.get(_field_of(part, label, key), unread)[rows[label]] for key in block["fields"]}
        if ALL_FILL_KEY in block:
            arrays = {key: np.full(block[ALL_FILL_KEY], np.nan) for key in block["fields"]}
        content[part][label] = block | arrays
    return _extract_adapter().validate_python(content)


def _n_rows(header: dict[str, Any]) -> int:
    return max((rows.stop for rows in _rows_of_blocks(header).values()), default=0)


def _rows_of_blocks(header: dict[str, Any]) -> dict[str, slice]:
    """Find the rows that each block of an extract fills, by its label."""
    rows, end = dict[str, slice](), 0
    for part, label, block in _block_headers(header):
        rows[label] = rows[block["track"]] if part == BANDS else slice(end, end := end + block["n_rows"])
    return rows


def _block_headers(header: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield the part, label and header of each block in an extract's header."""
    return ((part, label, block) for part in PARTS for label, block in header.get(part, {}).items())


def _blocks(extract: Extract) -> Iterator[tuple[str, str, Any, dict[str, Floats]]]:
    """Yield each block of an extract: its part, its label, the block, and its arrays by field."""
    for part in PARTS:
        for label, block in getattr(extract, part).items():
            # The checksum follows this order. That of `vars` depends on how the block was made.
            values = {field.name: getattr(block, field.name) for field in fields(block)}
            yield part, label, block, {key: each for key, each in values.items() if isinstance(each, np.ndarray)}


def _all_fill_length(arrays: dict[str, Floats]) -> int:
    """Give the length of a block that is one variable and all fill, else 0. Such a block gets no rows.

    Five of a marine product's sigma0 variables are all fill.
    """
    first, *others = arrays.values()
    return len(first) if not others and np.isnan(first).all() else 0
