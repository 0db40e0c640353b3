"""Short hashes, which name a job or a finding after what went into it."""

import hashlib
import json
from collections.abc import Iterable
from functools import cache
from typing import Any

from sral_batch.bundle import PACKAGE

SOURCE_SUFFIXES = (".py", ".html", ".css", ".js", ".json")


def fingerprint(*parts: Any) -> str:
    """A hash of values that JSON can hold. The order of a mapping's keys does not count."""
    return digest([json.dumps(parts, sort_keys=True).encode()])


def digest(pieces: Iterable[bytes]) -> str:
    """The first 16 hexadecimal digits of the SHA-256 of these bytes."""
    sha256 = hashlib.sha256()
    for piece in pieces:
        sha256.update(piece)
    return sha256.hexdigest()[:16]


@cache
def code_digest() -> str:
    """A hash of the package's source: a version that nobody can forget to raise, and that reinstalling leaves alone."""
    paths = (path for path in sorted(PACKAGE.rglob("*")) if path.suffix in SOURCE_SUFFIXES)
    return digest(path.read_bytes() for path in paths if "_bundle" not in path.relative_to(PACKAGE).parts)
