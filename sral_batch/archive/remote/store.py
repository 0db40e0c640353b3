"""The part of a run's selection that a service can apply to its listing."""

import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from pathlib import Path

from sral_batch.archive import manifest
from sral_batch.archive.discovery import Listing
from sral_batch.archive.names import PACKED_SUFFIXES, is_litter
from sral_batch.archive.remote.download import Downloader, Received
from sral_batch.archive.sources import Source
from sral_batch.errors import UnreadableProduct

LONGEST_PRODUCT = timedelta(hours=3)
"""More than an orbit. Stores file a product under the day on which it begins."""


@dataclass(frozen=True)
class ListingFilter:
    """Empty admits all. A listing may hold more than this, but never less."""

    satellites: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    timeliness: tuple[str, ...] = ()
    cycles: tuple[int, ...] = ()
    start: datetime | None = None
    end: datetime | None = None

    def touches(self, first: datetime, after: datetime) -> bool:
        """Whether a selected product can begin in a period, whose end is excluded."""
        return (self.start is None or after + LONGEST_PRODUCT > self.start) and (self.end is None or first <= self.end)

    def covers(self, first: datetime, after: datetime) -> bool:
        return (self.start is None or self.start <= first) and (self.end is None or after <= self.end)


NO_FILTER = ListingFilter()


class Parts(IntEnum):
    """How much of a product is needed. A packed one always comes whole."""

    MEASUREMENT = 1
    WITH_MANIFEST = 2
    ALL = 3


class Store(ABC):
    """A client of one service. It only reads, and makes one request at a time for each thread that calls it.

    Making one contacts nothing, and raises UsageError if credentials are missing.
    """

    def __init__(self, downloader: Downloader) -> None:
        self.downloader = downloader
        self.access = downloader.limits.access

    @abstractmethod
    def listing(self, address: str, selection: ListingFilter) -> Listing:
        """Raises Unfetched unless it is complete."""

    @abstractmethod
    def fetch(self, source: Source, folder: Path, parts: Parts) -> Path:
        """Download into an empty folder, check, and return the file that stands for `source.file`."""

    @abstractmethod
    def close(self) -> None:
        """Let go of idle connections, which count against a quota too."""


def is_plain(file: str) -> bool:
    """Whether a name from a service may name a file in scratch."""
    return bool(re.fullmatch(r"\w[\w.+=, ()-]{0,200}", file, re.ASCII))


def is_companion(file: str) -> bool:
    """Whether a file in a product's folder goes into a corrected copy."""
    return (
        is_plain(file) and not is_litter(file) and file != manifest.NAME and not file.lower().endswith(PACKED_SUFFIXES)
    )


def place(folder: Path, file: str) -> Path:
    """Where a file goes. The readers take hints from its name, so a plain one is kept."""
    suffix = re.search(r"(\.[A-Za-z0-9]{1,4}){0,2}$", file)
    return folder / (file if is_plain(file) else f"fetched{suffix[0] if suffix else ''}")


def against_manifest(received: Received, stated: Path, file: str) -> str | None:
    """What the manifest has against a file: nothing if it agrees, None if it states no MD5."""
    try:
        manifest.check_size(stated.stat().st_size)
        md5 = manifest.stated_md5(stated.read_bytes(), file)
    except UnreadableProduct:  # A local copy with such a manifest is audited too.
        return None
    if md5 is None or not is_md5(md5):
        return None
    return "" if md5 == received.md5 else "its MD5 is not the one in its manifest"


def is_md5(text: str) -> bool:
    return bool(re.fullmatch(r"[0-9a-f]{32}", text))
