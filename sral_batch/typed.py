"""Convert dataclasses and named tuples to JSON and back, by their annotations.

A dataclass is stored under its field names, so renaming a field changes a stored format. A class with `to_json` or
`from_json` does that conversion itself. pydantic could do all this, but it refuses the undecodable bytes that a path
may hold, and every reader process would pay for its import.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from datetime import datetime
from enum import EnumType
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

Value = TypeVar("Value")
SCALARS = (str, int, float, NoneType)
ITEMS_PER_PIECE = 1000


def plain(value: Any) -> Any:
    """Convert a value to what JSON can hold: a dataclass to a mapping, and a named tuple to a list."""
    if isinstance(value, SCALARS):
        return value
    if hasattr(value, "to_json"):
        return value.to_json()
    if isinstance(value, (list, tuple)):
        return [each if isinstance(each, SCALARS) else plain(each) for each in value]
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, datetime):
        return value.isoformat()
    return {field.name: plain(getattr(value, field.name)) for field in fields(value)}


class JsonPieces(list[str]):
    """The `json_pieces` of a value, kept for several uses."""


def json_pieces(value: Any) -> Iterator[str]:
    """Yield a dataclass as JSON text in pieces. A mission's list of products would take hundreds of megabytes whole."""
    if isinstance(value, JsonPieces):
        yield from value
        return
    yield "{"
    for at, field in enumerate(fields(value)):
        held = getattr(value, field.name)
        yield f"{', ' * bool(at)}{json.dumps(field.name)}: "
        if isinstance(held, list):
            yield "["
            for first in range(0, len(held), ITEMS_PER_PIECE):
                yield (
                    ", " * bool(first)
                    + json.dumps(plain(held[first : first + ITEMS_PER_PIECE]), check_circular=False)[1:-1]
                )
            yield "]"
        else:
            yield json.dumps(plain(held))
    yield "}\n"


def restore(kind: type[Value], content: Any) -> Value:
    """Rebuild a value of this type from the output of `plain`. A field that the content lacks takes its default."""
    value: Value = _restorer(kind)(content)  # type: ignore[arg-type]
    return value


@cache
def _restorer(kind: Any) -> Callable[[Any], Any]:
    """The function that rebuilds a value of this annotation."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (inner,) = (_restorer(part) for part in parts if part is not NoneType)
        return lambda content: None if content is None else inner(content)
    if origin is dict:
        inner = _restorer(parts[1])
        return lambda content: {key: inner(each) for key, each in content.items()}
    if origin is list or (origin is tuple and parts[-1] is ...):
        inner = _restorer(parts[0])
        return lambda content: origin(map(inner, content))
    if origin is tuple:
        return _sequence_restorer(tuple, parts)
    if isinstance(kind, EnumType):
        return kind
    if kind is datetime:
        return datetime.fromisoformat
    if hasattr(kind, "from_json"):
        return kind.from_json  # type: ignore[no-any-return]
    if hasattr(kind, "_make"):
        return _sequence_restorer(kind._make, tuple(get_type_hints(kind).values()))
    if isinstance(kind, type) and is_dataclass(kind):
        by_key = {key: _restorer(hint) for key, hint in get_type_hints(kind).items()}
        return lambda content: kind(**{key: by_key[key](each) for key, each in content.items() if key in by_key})
    return _unchanged


def _unchanged(content: Any) -> Any:
    return content


def _sequence_restorer(make: Callable[[Any], Any], kinds: tuple[Any, ...]) -> Callable[[Any], Any]:
    """The function that rebuilds a tuple of these kinds. Most values of a manifest are texts, numbers or None."""
    restorers = [(at, inner) for at, inner in enumerate(map(_restorer, kinds)) if inner is not _unchanged]

    def restore_sequence(content: Any) -> Any:
        values = list(content)
        if len(values) != len(kinds):
            raise ValueError(f"{len(values)} values where {len(kinds)} belong")
        for at, inner in restorers:
            values[at] = inner(values[at])
        return make(values)

    return restore_sequence
