"""Convert to and from Arrow. Only `from_column` needs pandas.

pyarrow's own conversions would import it, which takes a third of a job's memory.
"""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

UNIX_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_array(values: Sequence[Any] | NDArray[Any], kind: pa.DataType) -> pa.Array:
    """Convert values to an Arrow array. None, NaN and NaT become null. A value of another type raises TypeError."""
    if pa.types.is_floating(kind):
        numbers = np.asarray(values, np.float64)
        return from_numbers(numbers, kind, np.isnan(numbers))
    if pa.types.is_timestamp(kind):
        times = np.asarray(values if isinstance(values, np.ndarray) else list(map(_in_utc, values)), "datetime64[us]")
        return from_numbers(times.view(np.int64), kind, np.isnat(times))
    missing = None
    if not isinstance(values, np.ndarray) or values.dtype == object:
        missing = np.array([value is None for value in values], bool)
        blank = "" if pa.types.is_string(kind) else False
        values = [blank if value is None else value for value in values]
    if pa.types.is_string(kind):
        return from_texts(values, missing)
    dtype = np.bool_ if pa.types.is_boolean(kind) else np.int64
    return from_numbers(np.asarray(values if len(values) else dtype([])).astype(dtype, casting="safe"), kind, missing)


def from_column(values: Any) -> pa.Array | pa.ChunkedArray:
    """Convert a column of a frame, or an array, to Arrow. NaN and NaT become null."""
    return values if isinstance(values, pa.ChunkedArray) else pa.array(values, from_pandas=True)


def to_rows(table: pa.Table) -> list[Any]:
    """Give a table's rows as dictionaries, as `to_pylist` does. For a time with a zone that imports pandas."""
    columns = [
        _datetimes(column) if pa.types.is_timestamp(column.type) else column.to_pylist() for column in table.columns
    ]
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]


def _datetimes(column: pa.ChunkedArray) -> list[datetime | None]:
    """Convert a column of microseconds in UTC."""
    counts = (count for chunk in column.chunks for count in chunk.view(pa.int64()).to_pylist())
    return [None if count is None else UNIX_EPOCH + timedelta(microseconds=count) for count in counts]


def _in_utc(time: Any) -> Any:
    """A datetime in UTC without a zone, as numpy needs it. One that has no zone is taken to be in UTC."""
    return time.astimezone(UTC).replace(tzinfo=None) if getattr(time, "tzinfo", None) else time


def from_numbers(numbers: NDArray[Any], kind: pa.DataType, missing: NDArray[np.bool_] | None = None) -> pa.Array:
    """Wrap a numpy array as an Arrow array. The numbers must have the width of `kind`, and are not copied."""
    data = _bits(numbers) if pa.types.is_boolean(kind) else pa.py_buffer(np.ascontiguousarray(numbers))
    return pa.Array.from_buffers(kind, len(numbers), [_validity(missing), data])


def from_texts(texts: Sequence[str] | NDArray[Any], missing: NDArray[np.bool_] | None = None) -> pa.Array:
    """An Arrow string array of these texts, null where `missing`."""
    octets = list(map(str.encode, texts))
    ends = np.cumsum([0, *map(len, octets)]).astype(np.int32)
    buffers = [_validity(missing), pa.py_buffer(ends), pa.py_buffer(b"".join(octets))]
    return pa.Array.from_buffers(pa.string(), len(octets), buffers)


def _validity(missing: NDArray[np.bool_] | None) -> pa.Buffer | None:
    """Arrow's validity bitmap. None if no value is missing."""
    return _bits(~missing) if missing is not None and missing.any() else None


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
