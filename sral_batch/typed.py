"""Frozen, typed values to JSON and back, by their annotations.

pydantic could do it, but refuses the undecodable bytes that a path may hold, and every reader process
would pay for its import. A class with `to_json` and `from_json` is left to do it itself.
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
ITEMS_A_PIECE = 1000


def plain(value: Any) -> Any:
    """What JSON can hold. A dataclass becomes a mapping, and a named tuple a list."""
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


def json_pieces(value: Any) -> Iterator[str]:
    """A dataclass as JSON, with its lists in pieces: that of a mission's products would take hundreds of megabytes."""
    yield "{"
    for at, field in enumerate(fields(value)):
        held = getattr(value, field.name)
        yield f"{', ' * bool(at)}{json.dumps(field.name)}: "
        if isinstance(held, list):
            yield "["
            for first in range(0, len(held), ITEMS_A_PIECE):
                yield ", " * bool(first) + json.dumps(plain(held[first : first + ITEMS_A_PIECE]))[1:-1]
            yield "]"
        else:
            yield json.dumps(plain(held))
    yield "}\n"


def restore(kind: type[Value], content: Any) -> Value:
    """Undo `plain`. A field that the content lacks takes its default."""
    value: Value = _restorer(kind)(content)  # type: ignore[arg-type]
    return value


@cache
def _restorer(kind: Any) -> Callable[[Any], Any]:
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
        return _in_turn(tuple, parts)
    if isinstance(kind, EnumType):
        return kind
    if kind is datetime:
        return datetime.fromisoformat
    if hasattr(kind, "from_json"):
        return kind.from_json  # type: ignore[no-any-return]
    if hasattr(kind, "_make"):
        return _in_turn(kind._make, tuple(get_type_hints(kind).values()))
    if isinstance(kind, type) and is_dataclass(kind):
        by_key = {key: _restorer(hint) for key, hint in get_type_hints(kind).items()}
        return lambda content: kind(**{key: by_key[key](each) for key, each in content.items() if key in by_key})
    return lambda content: content


def _in_turn(make: Callable[[Any], Any], kinds: tuple[Any, ...]) -> Callable[[Any], Any]:
    restorers = [_restorer(kind) for kind in kinds]
    return lambda content: make(inner(each) for inner, each in zip(restorers, content, strict=True))
