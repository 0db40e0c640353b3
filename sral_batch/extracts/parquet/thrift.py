"""Thrift's compact protocol, in which Parquet stores its page headers and its footer."""

from functools import lru_cache
from typing import TypeAlias

TRUE, FALSE, I32, I64, BINARY, LIST, STRUCT = 1, 2, 5, 6, 8, 9, 12
LONG_LIST = 15


class Long(int):
    """A number of a field that Thrift declares as i64. A plain int is an i32."""


class Struct(bytes):
    """An encoded struct."""


Value: TypeAlias = "bool | int | str | Struct | list[Value]"


def struct(**fields: tuple[int, "Value | None"]) -> Struct:
    """Encode a struct from the number and value of each field. One that is None is left out.

    The numbers must rise by at most 15 from one field to the next. The names are for the reader alone.
    """
    octets, last = bytearray(), 0
    for number, value in fields.values():
        if value is not None:
            kind, body = _encode(value)
            octets.append((number - last) << 4 | kind)
            octets += body
            last = number
    return Struct(octets + b"\0")


def varint(number: int) -> bytes:
    """Encode a number that is not negative in seven bits a byte, the lowest first (ULEB128)."""
    octets = bytearray()
    while number > 0x7F:
        octets.append(number & 0x7F | 0x80)
        number >>= 7
    octets.append(number)
    return bytes(octets)


@lru_cache(maxsize=1024)
def signed_varint(number: int) -> bytes:
    """Encode a number of either sign as a varint, with the sign in its lowest bit (zigzag)."""
    return varint(number << 1 ^ number >> 63)


def _encode(value: Value) -> tuple[int, bytes]:
    """Give a value's type code and its bytes."""
    if isinstance(value, bool):
        return TRUE if value else FALSE, b""
    if isinstance(value, int):
        return I64 if isinstance(value, Long) else I32, signed_varint(value)
    if isinstance(value, Struct):
        return STRUCT, value
    if isinstance(value, str):
        text = value.encode()
        return BINARY, varint(len(text)) + text
    items = [_encode(item) for item in value]
    head = bytes([min(len(items), LONG_LIST) << 4 | (items[0][0] if items else STRUCT)])
    return LIST, head + (varint(len(items)) if len(items) >= LONG_LIST else b"") + b"".join(body for _, body in items)
