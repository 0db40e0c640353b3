"""Short hashes that name a result after all that went into it."""

import hashlib
import json
from functools import cache
from typing import Any

from sral_batch.bundle import PACKAGE

SOURCE_SUFFIXES = (".py", ".html", ".css", ".js", ".json")


def fingerprint(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


@cache
def code_digest(*parts: str) -> str:
    """The algorithm's version: a hash of these subpackages or files of the package, or of all of it.

    Nobody can forget to raise it, and reinstalling the same code leaves it alone.
    """
    digest = hashlib.sha256()
    for root in [PACKAGE / part for part in parts] or [PACKAGE]:
        for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
            if path.suffix in SOURCE_SUFFIXES and "_bundle" not in path.relative_to(PACKAGE).parts:
                digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
