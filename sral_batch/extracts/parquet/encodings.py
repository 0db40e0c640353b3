"""Parquet's encodings of a column's values (Encodings.md).

Bit widths are whole bytes, which numpy packs by a cast. zstd then takes out the unused bits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.extracts.parquet.thrift import signed_varint, varint
from sral_batch.physics.arrays import Indices, Mask

PLAIN, RLE, DELTA_BINARY_PACKED, RLE_DICTIONARY = 0, 3, 5, 8
DELTAS_A_BLOCK = 128
WIDTHS = np.array([1, 2, 4, 8])
LONGEST_VARINT = 10
FEW_RUNS, LONG_RUN = 4, 1000
"""So few runs, or runs of this mean length, are written one by one. Readers decode those sooner."""


class Encoded(NamedTuple):
    """The values of one column of a row group, without its nulls."""

    encoding: int
    values: bytes
    dictionary: bytes = b""
    n_in_dictionary: int = 0
    bounds: tuple[str, str] | None = None
    """The least and the greatest value of a column of texts."""


NO_VALUES = Encoded(PLAIN, b"")


def plain(numbers: NDArray[Any]) -> Encoded:
    """Encode numbers as they are."""
    return Encoded(PLAIN, _little_endian(numbers))


def numbers_in_dictionary(numbers: NDArray[Any]) -> Encoded:
    """Encode numbers as positions in a list of the distinct ones. There must be some, and no NaN."""
    values, repeats = runs(numbers)
    distinct, positions = np.unique(values, return_inverse=True)
    return Encoded(RLE_DICTIONARY, _positions(positions, repeats), _little_endian(distinct), len(distinct))


def repeated_texts(texts: Sequence[str], repeats: Sequence[int]) -> Encoded:
    """Encode a column that has each of these distinct texts so many times in a row."""
    dictionary = b"".join(len(text).to_bytes(4, "little") + text for text in map(str.encode, texts))
    packed = _positions(np.arange(len(texts)), np.array(repeats))
    return Encoded(RLE_DICTIONARY, packed, dictionary, len(texts), (min(texts), max(texts)))


def deltas(numbers: NDArray[np.int64]) -> Encoded:
    """Encode some integers by their differences, which must lie within 62 bits.

    A block is the least of its differences, the bit width of its one miniblock, and each difference less the least.
    """
    header = varint(DELTAS_A_BLOCK) + varint(1) + varint(len(numbers)) + signed_varint(int(numbers[0]))
    if not (n_steps := len(numbers) - 1):
        return Encoded(DELTA_BINARY_PACKED, header)
    steps = np.empty(n_steps + -n_steps % DELTAS_A_BLOCK, np.int64)
    np.subtract(numbers[1:], numbers[:-1], out=steps[:n_steps])
    steps[n_steps:] = steps[n_steps - 1]
    blocks, firsts = steps.reshape(-1, DELTAS_A_BLOCK), np.arange(0, len(steps), DELTAS_A_BLOCK)
    least = np.minimum.reduceat(steps, firsts)
    blocks -= least[:, None]
    widths = WIDTHS[np.searchsorted(256 ** WIDTHS[:-1], np.maximum.reduceat(steps, firsts), side="right")]
    varints, varint_sizes = _signed_varints(least)
    sizes = varint_sizes + 1 + widths * DELTAS_A_BLOCK
    starts = sizes.cumsum() - sizes
    octets = np.empty(sizes.sum(), np.uint8)
    _put_rows(octets, starts, varints)  # What follows overwrites their padding.
    octets[starts + varint_sizes] = 8 * widths
    for width in set(widths.tolist()):
        chosen = widths == width
        _put_rows(octets, (starts + varint_sizes + 1)[chosen], blocks.astype(f"<u{width}").compress(chosen, axis=0))
    return Encoded(DELTA_BINARY_PACKED, header + octets.tobytes())


def definition_levels(present: Mask, repeats: Indices) -> bytes:
    """Encode which runs of a column's rows have values, as a data page of version 1 begins."""
    levels = _hybrid(present, repeats)
    return len(levels).to_bytes(4, "little") + levels


def runs(values: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """Give the value and the length of each run of equal values."""
    starts = np.concatenate(([0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]))
    return values[starts[:-1]], starts[1:] - starts[:-1]


def _positions(positions: Indices, repeats: Indices) -> bytes:
    """Encode positions in a dictionary, each so many times in a row, after their bit width."""
    narrow = positions.astype(np.min_scalar_type(positions.max()))
    return bytes([8 * narrow.itemsize]) + _hybrid(narrow, repeats)


def _hybrid(values: NDArray[Any], repeats: Indices) -> bytes:
    """Encode runs of booleans or unsigned integers in the RLE hybrid: one by one if they are few, else bit-packed."""
    count = int(repeats.sum())
    if len(values) <= FEW_RUNS + count // LONG_RUN:
        pairs = zip(values.tolist(), repeats.tolist(), strict=True)
        return b"".join(varint(length << 1) + value.to_bytes(values.itemsize, "little") for value, length in pairs)
    repeats = np.append(repeats[:-1], repeats[-1] + -count % 8)  # Bit-packed values come in groups of eight.
    each = values.repeat(repeats)
    packed = np.packbits(each, bitorder="little") if each.dtype == bool else each
    return varint(len(each) // 8 << 1 | 1) + _little_endian(packed)


def _signed_varints(numbers: NDArray[np.int64]) -> tuple[NDArray[np.uint8], Indices]:
    """Apply `signed_varint` to each number. Returns a padded row of bytes for each, and how many of them count."""
    rest = (numbers << 1 ^ numbers >> 63).view(np.uint64)[:, None] >> np.arange(LONGEST_VARINT, dtype=np.uint64) * 7
    goes_on = rest > 0x7F
    return (rest & 0x7F | goes_on * np.uint64(0x80)).astype(np.uint8), 1 + goes_on.sum(axis=1)


def _put_rows(octets: NDArray[np.uint8], starts: Indices, rows: NDArray[Any]) -> None:
    """Copy the bytes of each row to its start in `octets`."""
    row = np.dtype(f"V{rows[0].nbytes}")
    at_every_byte = np.ndarray((len(octets) - row.itemsize + 1,), row, octets, strides=(1,))
    at_every_byte[starts] = rows.view(row)[:, 0]


def _little_endian(numbers: NDArray[Any]) -> bytes:
    return numbers.astype(numbers.dtype.newbyteorder("<"), copy=False).tobytes()
