"""An extract as the rows of a Parquet table and a JSON header, and back. docs/extracts.md describes the format."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from isal import isal_zlib

from sral_batch import typed
from sral_batch.extracts.extract import Extract
from sral_batch.physics.budget import Floats
from sral_batch.reading.decoding import EPOCH_UNIX_S
from sral_batch.tables.arrays import from_numbers, from_texts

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


def put_on_grid(extract: Extract) -> None:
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


def about(extract: Extract) -> dict[str, Any]:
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
