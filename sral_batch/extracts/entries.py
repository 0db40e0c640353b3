"""What the store knows of each reading of a file, without its records."""

from typing import NamedTuple

from sral_batch.archive.sources import Source
from sral_batch.config.limits import Limits

READER_VERSION = 1
"""Raise it when a product would give another extract than before: every product is then read again."""

MD5_VERIFIED = "verified"
MD5_NOT_STATED = "not stated"
LOST = "it has left the archive, and its extract is missing or damaged"


class Place(NamedTuple):
    """Where an extract lies."""

    pack: str
    number: int
    """Among the extracts of that pack."""
    checksum: str


class Entry(NamedTuple):
    product: str
    file: str
    size: int
    mtime_ns: int
    reader_version: int
    read_ns: int
    """When it was read. The latest reading of a file counts."""
    failure: str
    """Why there is no extract."""
    md5: str | None
    """None if it was not checked; else MD5_VERIFIED, MD5_NOT_STATED, or what is wrong."""
    limits: tuple[float, ...]
    """Those that it was read under."""
    unpacked_size: int
    n_records: int
    place: Place | None
    strays: tuple[str, ...] = ()
    """As in a Reading."""

    @property
    def source(self) -> Source:
        return Source(self.file, self.size, self.mtime_ns)

    def holds_under(self, limits: Limits) -> bool:
        """Whether reading the file under these limits would end the same way."""
        if self.failure:
            return "past the limit" not in self.failure or self.limits == bounds(limits)
        fits = self.unpacked_size == self.size or self.unpacked_size <= limits.max_unpacked_gb * 1e9
        return self.limits == bounds(limits) or (fits and self.n_records <= limits.max_records)


class Copy(NamedTuple):
    """A file that holds a product, and what the store has of it."""

    source: Source
    entry: Entry | None = None


def bounds(limits: Limits) -> tuple[float, ...]:
    return limits.max_unpacked_gb, limits.max_records, limits.max_seconds


def md5_problem(md5: str | None) -> str:
    return "" if md5 in (None, MD5_VERIFIED, MD5_NOT_STATED) else str(md5)
