"""What a data set's object header says of it (HDF5 File Format Specification 3.0, IV.A.1.b and IV.A.2).

Asking h5py the same costs more than inflating the variable. This knows what netCDF-4 writes, and declines all else.
It verifies no checksum, so HDF5 must have loaded the header first.
"""

import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.spool import Bytes

DATASPACE, DATATYPE, LAYOUT, FILTERS, ATTRIBUTE, CONTINUATION, ATTRIBUTE_INFO = 1, 3, 8, 11, 12, 16, 21
SHARED = 2
"""The flag of a message that lies elsewhere."""
NAME_AT = {1: 8, 2: 8, 3: 9}
"""In an attribute message, by its version."""
UNDEFINED_ADDRESS = 2**64 - 1
NUMBERS = {
    h5py.h5t.py_create(dtype).encode()[2:]: dtype
    for dtype in map(np.dtype, ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"))
}
"""The native types, by their datatype message as HDF5 itself spells it."""


class UnusualLayout(Exception):
    """Not for the fast reader: a library must decide."""


class ObjectHeader(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    filters: tuple[int, ...]
    tree: int
    """The address of the chunk index."""
    attributes: dict[bytes, bytes] | None
    """Their messages, by name. None if they lie outside the header, as more than eight do."""


def read_object_header(content: Bytes, address: int) -> ObjectHeader:
    """Of a chunked data set of native numbers. Raises UnusualLayout for any other object."""
    bodies, attributes = dict[int, bytes](), dict[bytes, bytes]()
    try:
        for kind, body in _messages(content, address):
            bodies[kind] = body
            if kind == ATTRIBUTE:
                attributes[body[NAME_AT[body[0]] :].partition(b"\0")[0]] = body
        shape, dtype, layout = _shape(bodies[DATASPACE]), NUMBERS[bodies[DATATYPE]], bodies[LAYOUT]
        if not shape or layout[:3] != bytes([3, 2, len(shape) + 1]):  # Version 3, chunked, with an axis for the bytes.
            raise UnusualLayout("layout message")
        tree, *chunks = struct.unpack_from(f"<Q{len(shape)}I", layout, 3)
        compact = ATTRIBUTE_INFO not in bodies or _heap_address(bodies[ATTRIBUTE_INFO]) == UNDEFINED_ADDRESS
        return ObjectHeader(
            shape, dtype, tuple(chunks), _filters(bodies[FILTERS]), tree, attributes if compact else None
        )
    except (LookupError, ValueError, struct.error) as error:
        raise UnusualLayout("object header") from error


def numbers_of(attribute: bytes) -> NDArray[Any] | None:
    """The value in an attribute's message. None if it is no plain number."""
    version, is_shared, name_size, type_size, space_size = struct.unpack_from("<BBHHH", attribute)
    step = 8 if version == 1 else 1
    type_at = NAME_AT[version] + name_size + -name_size % step
    space_at = type_at + type_size + -type_size % step
    dtype = NUMBERS.get(attribute[type_at : type_at + type_size])
    if dtype is None or is_shared or (shape := _shape(attribute[space_at:])) is None:
        return None
    return np.frombuffer(attribute, dtype, math.prod(shape), space_at + space_size + -space_size % step)


def _messages(content: Bytes, address: int) -> Iterator[tuple[int, bytes]]:
    prefix = content.read_at(address, 34)
    if prefix[:5] != b"OHDR\x02":
        raise UnusualLayout("object header version")
    flags = prefix[5]
    at = 6 + (16 if flags & 0x20 else 0) + (4 if flags & 0x10 else 0)
    width = 1 << (flags & 3)
    blocks = [(address + at + width, int.from_bytes(prefix[at : at + width], "little"))]
    message_header = 6 if flags & 4 else 4
    for start, length in blocks:
        block, at = content.read_at(start, length), 0
        while at + message_header <= length:
            kind, size, message_flags = struct.unpack_from("<BHB", block, at)
            at += message_header + size
            if message_flags & SHARED:
                raise UnusualLayout("shared message")
            if kind == CONTINUATION:
                onward, total = struct.unpack_from("<QQ", block, at - size)
                blocks.append((onward + 4, total - 8))  # Between its signature and its checksum.
            yield kind, block[at - size : at]


def _shape(dataspace: bytes) -> tuple[int, ...] | None:
    """None for a null dataspace, which holds no value."""
    version, rank, _, kind = dataspace[:4]
    return None if (version, kind) == (2, 2) else struct.unpack_from(f"<{rank}Q", dataspace, {1: 8, 2: 4}[version])


def _filters(pipeline: bytes) -> tuple[int, ...]:
    version, count = pipeline[:2]
    at, filters = {1: 8, 2: 2}[version], []
    for _ in range(count):
        if version == 1:
            number, name_size, _, n_values = struct.unpack_from("<4H", pipeline, at)
            at += 8 + name_size + 4 * (n_values + n_values % 2)
        else:
            number, _, n_values = struct.unpack_from("<3H", pipeline, at)
            at += 6 + 4 * n_values
        if number > 255:
            raise UnusualLayout("a plug-in's filter")
        filters.append(number)
    return tuple(filters)


def _heap_address(info: bytes) -> int:
    address: int = struct.unpack_from("<Q", info, 4 if info[1] & 1 else 2)[0]
    return address
