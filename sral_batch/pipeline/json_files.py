"""Write the records that the plan and the jobs hand one another as JSON, and read them back by their annotations."""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from sral_batch import atomic

Record = TypeVar("Record")

_adapter: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)


def json_text(record: Any) -> str:
    """A dataclass as JSON. pydantic's own JSON would refuse the undecodable bytes that a path may hold."""
    return json.dumps(_adapter(type(record)).dump_python(record), default=str, check_circular=False)


def write_record(path: Path, record: Any) -> None:
    atomic.write_text(path, json_text(record))


def read_record(kind: type[Record], path: Path) -> Record:
    return record_of(kind, atomic.read_json(path))


def record_of(kind: type[Record], content: Any) -> Record:
    """Make a dataclass of parsed JSON. Raises ValueError if that does not fit it."""
    record: Record = _adapter(kind).validate_python(content)
    return record
