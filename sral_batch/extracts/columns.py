"""The columns of a pack: how each field of the records is rounded, converted to Arrow and back, and encoded."""

from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, MODES
from sral_batch.reading.cf import EPOCH_UNIX_S

LABELS = ("product", "extract", "mode")
LABEL = pa.dictionary(pa.int32(), pa.string())

# DELTA_BINARY_PACKED would be smaller, but fastparquet and nanoparquet misread it with no error. PLAIN would take the
# smooth fields past 2.5% of a product. tests/extracts/test_readers.py holds other readers to these three.
SPLIT, DICTIONARY, PLAIN = "BYTE_STREAM_SPLIT", "RLE_DICTIONARY", "PLAIN"
WRITE_BATCH = 65_536
"""The values that pyarrow encodes at a time. Its default of 1,024 takes a tenth longer."""


class ColumnFormat(NamedTuple):
    """How a field of the records is stored as a column."""

    column: str
    kind: pa.DataType
    encoding: str
    per_unit: float | None = None
    """The integer steps in one unit of the field. None if it is stored as a float."""
    origin: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        """The numpy type of the stored numbers."""
        return np.dtype(f"{'i' if self.per_unit else 'f'}{self.kind.bit_width // 8}")


# Smooth fields are whole numbers on the grid that real products use, whose high bytes hardly change.
# A step of the speed is 6e-8 dB. The dB fields are stored exactly as they are. Only sigma0 is noisy enough to repay
# the time of a dictionary.
FIELDS = {
    "time_s": ColumnFormat("time", pa.timestamp("us", tz="UTC"), SPLIT, 1e6, EPOCH_UNIX_S * 1_000_000),
    "lat": ColumnFormat("lat_microdeg", pa.int64(), SPLIT, 1e6),
    "lon": ColumnFormat("lon_microdeg", pa.int64(), SPLIT, 1e6),
    "altitude_m": ColumnFormat("altitude_100um", pa.int64(), SPLIT, 1e4),
    "speed_m_s": ColumnFormat("speed_100um_s", pa.int64(), SPLIT, 1e4),
    "scale_factor_db": ColumnFormat("scale_factor_db", pa.float64(), PLAIN),
    "agc_db": ColumnFormat("agc_db", pa.float64(), PLAIN),
    "sig0_cal_db": ColumnFormat("sig0_cal_db", pa.float64(), PLAIN),
    "sigma0_db": ColumnFormat("sigma0_db", pa.float64(), DICTIONARY),
    "surface": ColumnFormat("surface", pa.int32(), PLAIN, 1),
    "side": ColumnFormat("side", pa.int32(), PLAIN, 1),
    "op_mode": ColumnFormat("op_mode", pa.int32(), PLAIN, 1),
    "pu_db": ColumnFormat("pu_100udb", pa.int32(), PLAIN, 1e4),
    **{
        f"{mode}_{key}": ColumnFormat(f"{mode}_{key}", pa.float64(), PLAIN)
        for mode in MODES
        if mode not in KU_MODES
        for key in ("scale_factor_db", "agc_db", "sig0_cal_db")
    },
}
SCHEMA = pa.schema(
    [pa.field(name, LABEL, nullable=False) for name in LABELS] + [(each.column, each.kind) for each in FIELDS.values()]
)


def round_in_place(values: Floats, stored: ColumnFormat) -> None:
    """Round values to their column's steps and range, with one bit pattern for NaN and one for zero."""
    if stored.per_unit not in (None, 1):
        values *= stored.per_unit
    if stored.per_unit:
        np.rint(values, out=values)
    limit = min(2.0**52, 2.0 ** (stored.kind.bit_width - 1) - 1) if stored.per_unit else np.inf
    least = values.min(initial=1)
    # The checksum would distinguish one NaN from another, and -0 from 0.
    if not -limit <= least <= values.max(initial=1) <= limit:
        values[:] = np.where(np.isnan(values), np.nan, values.clip(-limit, limit))
    if not least > 0:
        values += 0.0
    if stored.per_unit not in (None, 1):
        values /= stored.per_unit


def open_writer(stream: IO[bytes]) -> pq.ParquetWriter:
    """Begin a Parquet file of SCHEMA in an empty stream, with each column in its encoding."""
    encodings = {each.column: each.encoding for each in FIELDS.values()}
    return pq.ParquetWriter(
        stream,
        SCHEMA,
        compression="zstd",
        compression_level=1,
        use_dictionary=[*LABELS, *(column for column, encoding in encodings.items() if encoding == DICTIONARY)],
        column_encoding={column: encoding for column, encoding in encodings.items() if encoding != DICTIONARY},
        write_statistics=["product"],  # With them a reader finds one product without reading the others.
        write_batch_size=WRITE_BATCH,
        write_page_checksum=True,
    )


def rows_of(product: str, checksum: str, blocks: dict[str, dict[str, Floats]]) -> pa.Table:
    """Convert an extract's blocks, each with its arrays by field, to rows of SCHEMA. A field that one lacks is null."""
    lengths = {label: max(map(len, arrays.values()), default=0) for label, arrays in blocks.items()}
    filled = {label: length for label, length in lengths.items() if length}
    n_rows = sum(filled.values())
    columns = [_labels({product: n_rows}), _labels({checksum: n_rows}), _labels(filled)]
    for key, stored in FIELDS.items():
        chunks = [
            encode(blocks[label][key], stored) if key in blocks[label] else pa.nulls(length, stored.kind)
            for label, length in filled.items()
        ]
        columns.append(pa.chunked_array(chunks, stored.kind))
    return pa.Table.from_arrays(columns, schema=SCHEMA)


def encode(values: Floats, stored: ColumnFormat) -> pa.Array:
    """Convert a field's rounded values to its column, with null for NaN."""
    missing = np.isnan(values)
    if stored.per_unit:
        steps = values if stored.per_unit == 1 else np.rint(values * stored.per_unit)
        with np.errstate(invalid="ignore"):  # What NaN becomes is never written.
            numbers = steps.astype(stored.dtype)
        if stored.origin:
            numbers += stored.origin
    else:
        numbers = values
    return _wrapped(numbers, stored.kind, missing if missing.any() else None)


def decode(column: pa.ChunkedArray, stored: ColumnFormat) -> Floats:
    """Decode a column to a field's values, with NaN for null. They may be a read-only view of it."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if array.type != stored.kind:
        raise ValueError(f"{stored.column} is of type {array.type}")
    valid, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    numbers = np.frombuffer(data, stored.dtype, rows.stop)[rows]
    if stored.origin:
        numbers = numbers - stored.origin
    values: Floats = numbers / stored.per_unit if stored.per_unit else numbers
    if array.null_count:
        is_valid = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows].view(np.bool_)
        return np.where(is_valid, values, np.nan)
    return values


def _labels(lengths: dict[str, int]) -> pa.Array:
    """Make a column of the type LABEL in which each of these texts, in turn, fills so many rows."""
    octets = [text.encode() for text in lengths]
    ends = np.cumsum([0, *map(len, octets)], dtype=np.int32)
    texts = pa.StringArray.from_buffers(len(octets), pa.py_buffer(ends), pa.py_buffer(b"".join(octets)))
    positions = np.repeat(np.arange(len(lengths), dtype=np.int32), list(lengths.values()))
    return pa.DictionaryArray.from_arrays(_wrapped(positions, pa.int32()), texts, safe=False)


def _wrapped(numbers: NDArray[Any], kind: pa.DataType, missing: NDArray[np.bool_] | None = None) -> pa.Array:
    """View numbers as an Arrow array. `pa.array` would import pandas into every reader process."""
    valid = None if missing is None else pa.py_buffer(np.packbits(~missing, bitorder="little"))
    return pa.Array.from_buffers(kind, len(numbers), [valid, pa.py_buffer(np.ascontiguousarray(numbers))])
