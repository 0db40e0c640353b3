"""Write files so that they appear whole or not at all, and read JSON."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SUFFIX = ".partial"


def flush(path: Path) -> None:
    """Force a file to disk. Network file systems report a full disk only now."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and move that file to `path` if the block raises nothing."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}{SUFFIX}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, unless the file already holds it."""
    content = text.encode()
    if path.is_file() and path.read_bytes() == content:
        return
    with replacing(path) as draft:
        draft.write_bytes(content)


def json_text(content: Any, indent: int | None = None) -> str:
    return json.dumps(content, indent=indent, allow_nan=False) + "\n"


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    write_text(path, json_text(content, indent))


def read_json(path: Path, default: Any = None) -> Any:
    """Read a JSON file. If it is missing or broken, return `default`, or raise if none is given."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        if default is None:
            raise
        return default
