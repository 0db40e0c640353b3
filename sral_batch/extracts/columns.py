"""The columns of a pack: how each field of the records is rounded, encoded and decoded."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sral_batch.extracts.parquet import encodings
from sral_batch.extracts.parquet.encodings import Encoded, deltas, numbers_in_dictionary, plain, repeated_texts
from sral_batch.extracts.parquet.writer import LABEL, Column
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, MODES
from sral_batch.reading.cf import EPOCH_UNIX_S

LABELS = ("product", "extract", "mode")


class ColumnFormat(NamedTuple):
    """How a field of the records is stored as a column."""

    column: str
    kind: pa.DataType
    encode: Callable[[NDArray[Any]], Encoded]
    per_unit: float | None = None
    """The integer steps in one unit of the field. None if it is stored as a float."""
    origin: int = 0

    @property
    def dtype(self) -> np.dtype[Any]:
        """The numpy type of the stored numbers."""
        return np.dtype(f"{'i' if self.per_unit else 'f'}{self.kind.bit_width // 8}")


# Smooth fields are whole numbers on the grid that real products use, whose differences pack into a few bits.
# A step of the speed is 6e-8 dB. The dB fields take few values, and are stored exactly as they are.
FIELDS = {
    "time_s": ColumnFormat("time", pa.timestamp("us", tz="UTC"), deltas, 1e6, EPOCH_UNIX_S * 1_000_000),
    "lat": ColumnFormat("lat_microdeg", pa.int64(), deltas, 1e6),
    "lon": ColumnFormat("lon_microdeg", pa.int64(), deltas, 1e6),
    "altitude_m": ColumnFormat("altitude_100um", pa.int64(), deltas, 1e4),
    "speed_m_s": ColumnFormat("speed_100um_s", pa.int64(), deltas, 1e4),
    "scale_factor_db": ColumnFormat("scale_factor_db", pa.float64(), numbers_in_dictionary),
    "agc_db": ColumnFormat("agc_db", pa.float64(), numbers_in_dictionary),
    "sig0_cal_db": ColumnFormat("sig0_cal_db", pa.float64(), numbers_in_dictionary),
    "sigma0_db": ColumnFormat("sigma0_db", pa.float64(), numbers_in_dictionary),
    "surface": ColumnFormat("surface", pa.int32(), numbers_in_dictionary, 1),
    "side": ColumnFormat("side", pa.int32(), numbers_in_dictionary, 1),
    "op_mode": ColumnFormat("op_mode", pa.int32(), numbers_in_dictionary, 1),
    "pu_db": ColumnFormat("pu_100udb", pa.int32(), plain, 1e4),
    **{
        f"{mode}_{key}": ColumnFormat(f"{mode}_{key}", pa.float64(), numbers_in_dictionary)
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


def encode_blocks(
    product: str, identity: str, blocks: dict[str, dict[str, Floats]], lengths: dict[str, int]
) -> Iterator[Column]:
    """Encode an extract's blocks, each with its arrays by field and its length, as the columns of SCHEMA."""
    filled = {label: length for label, length in lengths.items() if length}
    for label in (product, identity):
        yield Column(repeated_texts([label], [sum(filled.values())]))
    yield Column(repeated_texts(list(filled), list(filled.values())))
    for key, stored in FIELDS.items():
        yield _column([(blocks[label].get(key), length) for label, length in filled.items()], stored)


def decode(array: pa.Array, stored: ColumnFormat) -> Floats:
    """Decode a column to a field's values, with NaN for null."""
    if array.type != stored.kind:
        raise ValueError(f"{stored.column} is of type {array.type}")
    valid, data = array.buffers()
    rows = slice(array.offset, array.offset + len(array))
    numbers = np.frombuffer(data, stored.dtype, rows.stop)[rows]
    if stored.origin:
        numbers = numbers - stored.origin
    values: Floats = numbers / stored.per_unit if stored.per_unit else numbers.copy()
    if array.null_count:
        values[np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows] == 0] = np.nan
    return values


def _column(parts: list[tuple[Floats | None, int]], stored: ColumnFormat) -> Column:
    """Encode a field from its values and their number in each block. NaN, and a block without it, become null."""
    known, present, repeats = list[Floats](), list[bool](), list[int]()
    for values, length in parts:
        if values is not None and np.isnan(values.min()):
            mask = ~np.isnan(values)
            flags, lengths = encodings.runs(mask)
            known.append(values[mask])
            present += flags.tolist()
            repeats += lengths.tolist()
        else:
            known += [] if values is None else [values]
            present.append(values is not None)
            repeats.append(length)
    encoded = stored.encode(_numbers(np.concatenate(known), stored)) if any(present) else encodings.NO_VALUES
    return Column(encoded, encodings.definition_levels(np.array(present), np.array(repeats)))


def _numbers(values: Floats, stored: ColumnFormat) -> NDArray[Any]:
    """Convert a field's values, none of them NaN, to the numbers of its column. `values` is overwritten."""
    if stored.per_unit not in (None, 1):
        values *= stored.per_unit
        np.rint(values, out=values)
    numbers = values.astype(stored.dtype, copy=False)
    if stored.origin:
        numbers += stored.origin
    return numbers
