"""Which products the files hold whose names do not say, so that each such file is opened only once."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.sources import path_from_text, printable
from sral_batch.catalogue.model import FILE, FILES, Catalogue, State, values
from sral_batch.errors import TRANSIENT, Failure, Reason

VERSION = 2
"""Raise it when a file in which no product was found may now give one, or a problem."""


class Identity(NamedTuple):
    """The products that were found in a file whose name is no product's."""

    file: str
    relative: str
    """The file's path within its archive."""
    size: int
    mtime_ns: int
    max_unpacked_gb: float
    products: tuple[str, ...] = ()
    problem: Failure | None = None
    level2: bool = False
    """Whether the problem can only hide products of Level 2."""

    def column(self) -> dict[str, Any] | None:
        """Its value in the catalogue's column `identity`. None if the file could not be reached: that says nothing."""
        if self.problem and self.problem.is_transient:
            return None
        return {
            "relative": printable(self.relative),
            "reader_version": VERSION,
            "max_unpacked_gb": self.max_unpacked_gb,
            "reason": self.problem.reason.value if self.problem else None,
            "message": printable(self.problem.message) if self.problem else None,
            "level2": self.level2,
        }


def identity_rows(identities: Iterable[Identity]) -> pa.Table:
    """Make rows of the catalogue for files of which only the identity is known."""
    rows = [
        {"product": product, "file": printable(each.file), "size": each.size, "mtime_ns": each.mtime_ns}
        | {"identity": column, "state": State.GONE.value}
        for each in identities
        if (column := each.column())
        for product in each.products or [""]
    ]
    return pa.Table.from_pylist(rows, FILES)


def identities_in(catalogue: Catalogue) -> Iterator[Identity]:
    """Yield the identity of each file that need not be opened again, the one that was seen last at the end."""
    rows = catalogue.files.filter(pc.is_valid(catalogue.files["identity"]))
    rows = rows.take(pc.array_sort_indices(rows["last_seen"], null_placement="at_start"))
    products: dict[tuple[str, int, int], list[str]] = defaultdict(list)
    found: dict[tuple[str, int, int], dict[str, Any]] = {}
    for product, file, size, mtime_ns, identity in values(rows, *FILE.names, "identity"):
        reason = identity["reason"]
        may_tell_more = reason == Reason.UNIDENTIFIED or not (product or reason)
        if reason not in TRANSIENT and not (may_tell_more and identity["reader_version"] < VERSION):
            products[file, size, mtime_ns] += [product] if product else []
            found[file, size, mtime_ns] = identity
    for (file, size, mtime_ns), identity in found.items():
        yield Identity(
            file=path_from_text(file),
            relative=identity["relative"],
            size=size,
            mtime_ns=mtime_ns,
            max_unpacked_gb=identity["max_unpacked_gb"],
            products=tuple(products[file, size, mtime_ns]),
            problem=Failure(Reason(identity["reason"]), identity["message"]) if identity["reason"] else None,
            level2=identity["level2"],
        )


class Identities:
    """The known identities of files, for look-up."""

    def __init__(self, identities: Iterable[Identity] = ()) -> None:
        self._by_stamp = defaultdict(list)
        self._by_file = {identity.file: identity for identity in identities}
        for identity in self._by_file.values():
            self._by_stamp[identity.relative, identity.size, identity.mtime_ns].append(identity)

    def of(self, blank: Identity) -> Identity | None:
        """Fill in a blank identity from the known one of the same file. None if the file has to be opened.

        An archive may move, so a file also matches the one vanished file with its relative path, size and time.
        """
        known = self._by_file.get(blank.file)
        if known is None or (known.size, known.mtime_ns) != (blank.size, blank.mtime_ns):
            alike = self._by_stamp.get((printable(blank.relative), blank.size, blank.mtime_ns), [])
            if len({frozenset(each.products) for each in alike}) != 1:
                return None
            if all(os.path.lexists(each.file) for each in alike):
                return None
            known = alike[0]
        if known.problem and known.max_unpacked_gb != blank.max_unpacked_gb:
            return None
        return blank._replace(products=known.products, problem=known.problem, level2=known.level2)
