"""What was learnt by opening files that their names do not identify, kept so that none is opened twice."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sral_batch import atomic, typed
from sral_batch.extracts.entries import READER_VERSION

FILE = "_identities.json"
"""Parquet readers pass over a name that begins with an underscore."""


class Identity(NamedTuple):
    file: str
    relative: str
    """Its path within its archive."""
    size: int
    mtime_ns: int
    max_unpacked_gb: float
    products: tuple[str, ...] = ()
    problem: str = ""
    level2: bool = False
    """The problem can only hide products of Level 2."""


class Identities:
    def __init__(self, identities: Iterable[Identity]) -> None:
        self._by_stamp = defaultdict(list)
        self._by_file = {identity.file: identity for identity in identities}
        for identity in self._by_file.values():
            self._by_stamp[identity.relative, identity.size, identity.mtime_ns].append(identity)

    def of(self, blank: Identity) -> Identity | None:
        """That of the same file; or, since an archive may move, that of the one file that it can have been."""
        known = self._by_file.get(blank.file)
        if known is None or (known.size, known.mtime_ns) != (blank.size, blank.mtime_ns):
            alike = self._by_stamp.get((blank.relative, blank.size, blank.mtime_ns), [])
            if len({each.products for each in alike}) != 1 or all(os.path.lexists(each.file) for each in alike):
                return None
            known = alike[0]
        if known.problem and known.max_unpacked_gb != blank.max_unpacked_gb:
            return None
        return blank._replace(products=known.products, problem=known.problem, level2=known.level2)


def read_identities(folder: Path) -> list[Identity]:
    content = atomic.read_json(folder / FILE, {})
    try:
        return typed.restore(list[Identity], content["files"]) if content["reader_version"] == READER_VERSION else []
    except (LookupError, TypeError, ValueError):
        return []


def add_identities(folder: Path, identities: Sequence[Identity]) -> None:
    """Of two runs that add at once, one may lose what it learnt, and learns it again."""
    if identities:
        merged = {identity.file: identity for identity in (*read_identities(folder), *identities)}
        with suppress(OSError):  # A store that cannot be written still serves.
            atomic.write_json(folder / FILE, {"reader_version": READER_VERSION, "files": sorted(merged.values())})
